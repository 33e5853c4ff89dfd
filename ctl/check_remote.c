/* The checks that go over the network: the auth server and S3. */
#include "check.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "auth_server.h"
#include "base/clock.h"
#include "base/text.h"
#include "s3/s3.h"
#include "s3/xml.h"
#include "settings/settings.h"

#define CALL_TIMEOUT (10 * SECONDS)

/* S3 refuses a signature that is 15 minutes off, and a presigned URL is good for 10. */
#define SKEW_WARNING MINUTES
#define SKEW_FATAL (10 * MINUTES)

/* A token that no server has issued. */
#define NOBODY "larderctl-check"

static void
mend_connection(const struct http_call *call, const char *url_setting, const char *ca_setting)
{
	if (strstr(call->error, "certificate") != NULL)
		check_mend(
		    "if a private authority signed its certificate, put that in %s", ca_setting);
	else
		check_mend("correct %s, or let this machine reach it", url_setting);
}

static void
check_introspection(void)
{
	struct http_call call = { .timeout = CALL_TIMEOUT };

	auth_server_introspect(&call, NOBODY);
	check_say(call.status == 200 ? CHECK_OK : CHECK_FAILED, "introspection: %s answers %d",
	    call.url.data, call.status);
	if (call.status != 200)
		check_mend("correct OAUTH_CLIENT_ID and OAUTH_CLIENT_SECRET, or leave both out");
	http_free(&call);
}

void
check_auth_server(void)
{
	struct http_call call = { .timeout = CALL_TIMEOUT };

	if (settings.server_url == NULL) {
		check_say(CHECK_OK, "auth server: none is set, so no token leaves this machine");
		return;
	}
	auth_server_get_access(&call, NOBODY);
	if (call.status == 0) {
		check_say(CHECK_FAILED, "auth server: %s: %s", call.url.data, call.error);
		mend_connection(&call, "SERVER_URL", "SERVER_CA_CERT_PEM");
	} else if (call.status != 401 && call.status != 403) {
		check_say(CHECK_FAILED, "auth server: %s answers %d to an unknown token, not 401",
		    call.url.data, call.status);
		check_mend("%s",
		    call.status >= 500
		        ? "see the server's own log"
		        : "correct SERVER_URL or SERVER_AUTH_PATH; redirects are not followed");
	} else {
		check_say(CHECK_OK, "auth server: %s refuses an unknown token", call.url.data);
		if (settings.oauth_client_id != NULL)
			check_introspection();
	}
	http_free(&call);
}

static void
check_clock(const struct http_call *call)
{
	const char *date = http_reply_header(call, "date");
	struct tm utc = { 0 };

	if (date == NULL || strptime(date, "%a, %d %b %Y %H:%M:%S", &utc) == NULL)
		return;

	int64_t skew = llabs(timegm(&utc) * SECONDS - clock_wall());
	check_say(skew < SKEW_WARNING ? CHECK_OK
	        : skew < SKEW_FATAL   ? CHECK_WARNING
	                              : CHECK_FAILED,
	    "S3: its clock and ours are %s apart", phrase_duration(skew).text);
	if (skew >= SKEW_WARNING)
		check_mend("keep this machine's clock right, with NTP");
}

static void
mend_refusal(const struct http_call *call, const char *code, const char *permission)
{
	const char *region = http_reply_header(call, "x-amz-bucket-region");

	if (region != NULL && !text_equal(region, settings.s3_region))
		check_mend("set S3_REGION=%s, and S3_ENDPOINT to match",
		    text_is_printable(region) ? region : "...");
	else if (call->status / 100 == 3 || text_equal(code, "AuthorizationHeaderMalformed"))
		check_mend("correct S3_ENDPOINT and S3_REGION");
	else if (text_equal(code, "NoSuchBucket"))
		check_mend("create the bucket, or correct its name or S3_VIRTUAL_HOST");
	else if (text_equal(code, "InvalidAccessKeyId") ||
	    text_equal(code, "SignatureDoesNotMatch"))
		check_mend("correct S3_ACCESS_KEY_ID and S3_SECRET_ACCESS_KEY");
	else if (text_equal(code, "RequestTimeTooSkewed"))
		check_mend("set this machine's clock");
	else if (call->status == 403)
		check_mend("allow %s to these credentials", permission);
	else
		check_mend("see the S3 server's own log, and try again");
}

static bool
judge(const struct http_call *call, const char *bucket, const char *step, const char *permission)
{
	struct buf code = { 0 };
	bool worked = call->status / 100 == 2;

	if (worked) {
		check_say(CHECK_OK, "S3 bucket %s: %s", bucket, step);
	} else if (call->status == 0) {
		check_say(CHECK_FAILED, "S3 bucket %s: %s: %s", bucket, step, call->error);
		if (call->method == NULL)
			check_mend(
			    "correct the settings of the role; the line above says what failed");
		else
			mend_connection(call, "S3_ENDPOINT", "S3_CA_CERT_PEM");
	} else {
		bool has_code =
		    xml_find(&code, &call->reply, "Code") && text_is_printable(code.data);

		check_say(CHECK_FAILED, "S3 bucket %s: %s: %d %s", bucket, step, call->status,
		    has_code ? code.data : "");
		mend_refusal(call, code.data, permission);
	}
	buf_free(&code);
	return worked;
}

static bool
try_request(
    const struct s3_request *request, const char *step, const char *permission, bool with_clock)
{
	struct http_call call = { .timeout = CALL_TIMEOUT };

	s3_prepare(&call, request);
	http_run(&call, 1);
	bool worked = judge(&call, request->bucket, step, permission);
	if (with_clock)
		check_clock(&call);
	http_free(&call);
	return worked;
}

/* The object's body is its key. */
static void
try_presigned_read(const char *bucket, const char *key)
{
	struct http_call call = { .ca_pem = settings.s3_ca_cert_pem, .timeout = CALL_TIMEOUT };
	struct s3_link link;

	if (s3_presign(&link, bucket, key, 60)) {
		call.method = "GET";
		buf_printf(&call.url, "%s://%s%s", link.scheme, link.host.data, link.target.data);
	}
	http_run(&call, 1);
	if (call.status == 200 && !text_equal(call.reply.data, key)) {
		check_say(
		    CHECK_FAILED, "S3 bucket %s: presigned read: other bytes came back", bucket);
		check_mend("correct S3_ENDPOINT, or remove the proxy that changes them");
	} else {
		judge(&call, bucket, "presigned read", "s3:GetObject");
	}
	s3_link_free(&link);
	http_free(&call);
}

void
check_bucket(const char *bucket)
{
	char key[64];

	if (bucket == NULL) {
		check_say(CHECK_OK, "S3: no bucket is set, so what is evicted is gone");
		return;
	}

	/* No account starts with a dot. The rest tries the characters that trip proxies up. */
	text_format(key, sizeof(key), ".larder/check %" PRId64 "=+%%~", random_id());
	if (!try_request(&(struct s3_request){ "PUT", bucket, key,
	                     .body = { key, .size = (int64_t)strlen(key) } },
	        "write", "s3:PutObject", true))
		return;
	try_presigned_read(bucket, key);
	try_request(&(struct s3_request){ "GET", bucket, NULL,
	                { { "list-type", "2" }, { "max-keys", "1" }, { "prefix", key } } },
	    "list", "s3:ListBucket", false);
	try_request(
	    &(struct s3_request){ "DELETE", bucket, key }, "delete", "s3:DeleteObject", false);
}
