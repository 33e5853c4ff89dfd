/* The examples in Amazon S3's API reference, under "Authenticating Requests". */
#include "unit.h"

#include "base/digest.h"
#include "s3/sigv4.h"

#define HOST "examplebucket.s3.amazonaws.com"

static const struct sigv4_signer signer = {
	.key_id = "AKIAIOSFODNN7EXAMPLE",
	.secret = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY",
	.region = "us-east-1",
	.now = 1369353600, /* 24 May 2013 */
};
static struct buf text;

static const char *
sign(struct sigv4_request request, const char *body)
{
	buf_free(&text);
	sigv4_add(request.headers, "host", HOST);
	sigv4_sign(&text, request, &signer, sha256_hex(sha256_of(body, strlen(body))).text);
	return text.data;
}

static void
test_get_object(void **state)
{
	struct sigv4_request request = { "GET", "/test.txt",
		.headers = { { "range", "bytes=0-9" } } };

	assert_string_equal(sign(request, ""),
	    "host: " HOST "\n"
	    "range: bytes=0-9\n"
	    "x-amz-content-sha256: e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855\n"
	    "x-amz-date: 20130524T000000Z\n"
	    "Authorization: AWS4-HMAC-SHA256 "
	    "Credential=AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request, "
	    "SignedHeaders=host;range;x-amz-content-sha256;x-amz-date, "
	    "Signature=f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41\n");
}

static void
test_put_object(void **state)
{
	struct sigv4_request request = { "PUT", "/test%24file.text",
		.headers = { { "x-amz-storage-class", "REDUCED_REDUNDANCY" },
		    { "date", "Fri, 24 May 2013 00:00:00 GMT" } } };

	assert_contains(sign(request, "Welcome to Amazon S3."),
	    "Signature=98ad721746da40c64f1a55b78f14c238d841ea1380cd77a1b5971af0ece108bd\n");
}

static void
test_a_parameter_without_a_value(void **state)
{
	struct sigv4_request request = { "GET", "/", { { "lifecycle", "" } } };

	assert_contains(sign(request, ""),
	    "Signature=fea454ca298b7da1c68078a5d1bdbfbbe0d65c699e0f91ac7a200a0136783543\n");
}

static void
test_parameters_are_sorted(void **state)
{
	struct sigv4_request request = { "GET", "/", { { "prefix", "J" }, { "max-keys", "2" } } };

	assert_contains(sign(request, ""),
	    "Signature=34b48302e7b5fa45bde8084f4b7868a86f0a534bc59db6670ed5711ef69dc6f7\n");
}

static void
test_a_presigned_url(void **state)
{
	struct sigv4_request request = { "GET", "/test.txt", .headers = { { "host", HOST } } };

	buf_free(&text);
	sigv4_presign(&text, request, &signer, 86400);
	assert_string_equal(text.data,
	    "/test.txt?X-Amz-Algorithm=AWS4-HMAC-SHA256"
	    "&X-Amz-Credential=AKIAIOSFODNN7EXAMPLE%2F20130524%2Fus-east-1%2Fs3%2Faws4_request"
	    "&X-Amz-Date=20130524T000000Z&X-Amz-Expires=86400&X-Amz-SignedHeaders=host"
	    "&X-Amz-Signature=aeeed9bbccd4d02ee5c0109b86d86835f995330da4c265957d157751f604d404");
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_get_object),
		cmocka_unit_test(test_put_object),
		cmocka_unit_test(test_a_parameter_without_a_value),
		cmocka_unit_test(test_parameters_are_sorted),
		cmocka_unit_test(test_a_presigned_url),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
