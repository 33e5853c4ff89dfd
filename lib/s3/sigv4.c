#include "s3/sigv4.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "base/digest.h"
#include "base/text.h"

#define ALGORITHM "AWS4-HMAC-SHA256"

/* The moment and the scope of one signature. */
struct scope {
	char stamp[sizeof("20130524T000000Z")], day[sizeof("20130524")];
	struct buf credential; /* KEY_ID/DAY/REGION/s3/aws4_request */
};

static size_t
length_of(const struct sigv4_pair *list)
{
	size_t length = 0;

	while (length < SIGV4_PAIRS_MAX && list[length].name != NULL)
		length++;
	return length;
}

static int
compare_pairs(const void *a, const void *b)
{
	return strcmp(((const struct sigv4_pair *)a)->name, ((const struct sigv4_pair *)b)->name);
}

static size_t
sort(struct sigv4_pair *list)
{
	qsort(list, length_of(list), sizeof(*list), compare_pairs);
	return length_of(list);
}

void
sigv4_add(struct sigv4_pair list[SIGV4_PAIRS_MAX], const char *name, const char *value)
{
	size_t length = length_of(list);

	assert(length < SIGV4_PAIRS_MAX);
	if (value != NULL)
		list[length] = (struct sigv4_pair){ name, value };
}

void
sigv4_query(struct buf *to, const struct sigv4_pair query[SIGV4_PAIRS_MAX])
{
	struct sigv4_pair sorted[SIGV4_PAIRS_MAX];

	memcpy(sorted, query, sizeof(sorted));
	for (size_t i = 0, length = sort(sorted); i < length; i++) {
		buf_printf(to, "%s%s=", i > 0 ? "&" : "", sorted[i].name);
		percent_encode(to, sorted[i].value, "");
	}
}

static void
scope_init(struct scope *scope, const struct sigv4_signer *signer)
{
	struct tm utc;

	*scope = (struct scope){ 0 };
	strftime(
	    scope->stamp, sizeof(scope->stamp), "%Y%m%dT%H%M%SZ", gmtime_r(&signer->now, &utc));
	text_copy(scope->day, sizeof(scope->day), scope->stamp);
	buf_printf(&scope->credential, "%s/%s/%s/s3/aws4_request", signer->key_id, scope->day,
	    signer->region);
}

/* Sorts the headers, and lists their names. */
static void
list_headers(struct buf *to, struct sigv4_request *request)
{
	for (size_t i = 0, length = sort(request->headers); i < length; i++)
		buf_printf(to, "%s%s", i > 0 ? ";" : "", request->headers[i].name);
}

static struct sha256_hex
signature(const struct sigv4_request *request, const struct sigv4_signer *signer,
    const struct scope *scope, const char *header_names, const char *payload_hash)
{
	const char *const chain[] = { signer->region, "s3", "aws4_request" };
	struct buf text = { 0 };

	buf_printf(&text, "AWS4%s", signer->secret);
	struct sha256 key = sha256_hmac(text.data, text.size, scope->day);
	for (size_t i = 0; i < COUNT(chain); i++)
		key = sha256_hmac(key.bytes, sizeof(key.bytes), chain[i]);

	buf_truncate(&text, 0);
	buf_printf(&text, "%s\n%s\n", request->method, request->path);
	sigv4_query(&text, request->query);
	for (size_t i = 0; i < length_of(request->headers); i++)
		buf_printf(&text, "\n%s:%s", request->headers[i].name, request->headers[i].value);
	buf_printf(&text, "\n\n%s\n%s", header_names, payload_hash);
	struct sha256_hex canonical = sha256_hex(sha256_of(text.data, text.size));

	buf_truncate(&text, 0);
	buf_printf(&text, ALGORITHM "\n%s\n%s\n%s", scope->stamp,
	    scope->credential.data + strlen(signer->key_id) + 1, canonical.text);
	key = sha256_hmac(key.bytes, sizeof(key.bytes), text.data);
	buf_free(&text);
	return sha256_hex(key);
}

void
sigv4_sign(struct buf *to, struct sigv4_request request, const struct sigv4_signer *signer,
    const char *payload_hash)
{
	struct buf names = { 0 };
	struct scope scope;

	scope_init(&scope, signer);
	sigv4_add(request.headers, "x-amz-content-sha256", payload_hash);
	sigv4_add(request.headers, "x-amz-date", scope.stamp);
	sigv4_add(request.headers, "x-amz-security-token", signer->session_token);
	list_headers(&names, &request);

	struct sha256_hex signed_as = signature(&request, signer, &scope, names.data, payload_hash);
	for (size_t i = 0; i < length_of(request.headers); i++)
		buf_printf(to, "%s: %s\n", request.headers[i].name, request.headers[i].value);
	buf_printf(to,
	    "Authorization: " ALGORITHM " Credential=%s, SignedHeaders=%s, Signature=%s\n",
	    scope.credential.data, names.data, signed_as.text);
	buf_free(&names);
	buf_free(&scope.credential);
}

void
sigv4_presign(
    struct buf *to, struct sigv4_request request, const struct sigv4_signer *signer, int seconds)
{
	struct buf names = { 0 };
	struct scope scope;
	char expires[16];

	scope_init(&scope, signer);
	list_headers(&names, &request);
	text_format(expires, sizeof(expires), "%d", seconds);
	sigv4_add(request.query, "X-Amz-Algorithm", ALGORITHM);
	sigv4_add(request.query, "X-Amz-Credential", scope.credential.data);
	sigv4_add(request.query, "X-Amz-Date", scope.stamp);
	sigv4_add(request.query, "X-Amz-Expires", expires);
	sigv4_add(request.query, "X-Amz-Security-Token", signer->session_token);
	sigv4_add(request.query, "X-Amz-SignedHeaders", names.data);

	struct sha256_hex signed_as =
	    signature(&request, signer, &scope, names.data, "UNSIGNED-PAYLOAD");
	buf_printf(to, "%s?", request.path);
	sigv4_query(to, request.query);
	buf_printf(to, "&X-Amz-Signature=%s", signed_as.text);
	buf_free(&names);
	buf_free(&scope.credential);
}
