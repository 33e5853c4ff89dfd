/* Addressing and signing one request, and judging its reply. */
#include "s3/s3.h"

#include <string.h>

#include "base/text.h"
#include "log.h"
#include "metrics.h"
#include "s3/credentials.h"
#include "s3/xml.h"
#include "settings/settings.h"

bool
s3_is_configured(void)
{
	return settings.s3_bucket != NULL;
}

void
s3_full_key(struct buf *to, const char *key)
{
	if (settings.s3_prefix != NULL)
		buf_printf(to, "%s/", settings.s3_prefix);
	buf_puts(to, key);
}

static void
encode_key(struct buf *to, const char *key)
{
	struct buf full = { 0 };

	s3_full_key(&full, key);
	percent_encode(to, buf_text(&full), "/");
	buf_free(&full);
}

/* Leaves the encoded path in `target`. */
static void
address(struct s3_link *link, const char *bucket, const char *key)
{
	const char *endpoint = settings.s3_endpoint;
	const char *host = endpoint != NULL ? strstr(endpoint, "://") + 3 : settings.s3_host;
	bool is_plain = endpoint != NULL && text_after(endpoint, "http://") != NULL;
	const char *usual_port = is_plain ? ":80" : ":443";
	size_t length = strcspn(host, "/"), port_length = strlen(usual_port);

	*link = (struct s3_link){ .scheme = is_plain ? "http" : "https" };
	buf_puts(&link->target, host + length);
	if (length > port_length &&
	    memcmp(host + length - port_length, usual_port, port_length) == 0)
		length -= port_length;
	if (settings.s3_virtual_host)
		buf_printf(&link->host, "%s.", bucket);
	else
		buf_printf(&link->target, "/%s", bucket);
	buf_add(&link->host, host, length);
	if (key != NULL || settings.s3_virtual_host)
		buf_puts(&link->target, "/");
	if (key != NULL)
		encode_key(&link->target, key);
}

void
s3_link_free(struct s3_link *link)
{
	buf_free(&link->host);
	buf_free(&link->target);
}

static struct sigv4_signer
signer_for(const struct credentials *keys)
{
	return (struct sigv4_signer){
		.key_id = keys->key_id.data,
		.secret = keys->secret.data,
		.session_token = keys->session_token.data,
		.region = settings.s3_region,
		.now = time(NULL),
	};
}

/* True for a PUT, a copy, and the start of a multipart upload, but not for its parts. */
static bool
creates_object(const struct s3_request *request)
{
	return text_equal(request->method, "PUT") ? request->query[0].name == NULL
	                                          : text_equal(request->query[0].name, "uploads");
}

static void
sign(struct http_call *call, const struct s3_request *request, const struct credentials *keys)
{
	struct sigv4_signer signer = signer_for(keys);
	struct sigv4_request to_sign = { .method = request->method };
	struct sha256_hex payload = sha256_hex(request->body_sum != NULL
	        ? *request->body_sum
	        : sha256_of(request->body.data, (size_t)request->body.size));
	struct buf headers = { 0 }, source = { 0 };
	struct s3_link link;

	address(&link, request->bucket, request->key);
	to_sign.path = link.target.data;
	memcpy(to_sign.query, request->query, sizeof(to_sign.query));
	memcpy(to_sign.headers, request->headers, sizeof(to_sign.headers));
	sigv4_add(to_sign.headers, "host", link.host.data);
	if (creates_object(request)) {
		sigv4_add(to_sign.headers, "x-amz-server-side-encryption",
		    settings.s3_server_side_encryption);
		sigv4_add(to_sign.headers, "x-amz-server-side-encryption-aws-kms-key-id",
		    settings.s3_kms_key_id);
	}
	if (request->copy_if_match != NULL) {
		buf_printf(&source, "/%s/", request->bucket);
		encode_key(&source, request->key);
		sigv4_add(to_sign.headers, "x-amz-copy-source", source.data);
		sigv4_add(to_sign.headers, "x-amz-copy-source-if-match", request->copy_if_match);
		sigv4_add(to_sign.headers, "x-amz-metadata-directive", "REPLACE");
	}
	sigv4_sign(&headers, to_sign, &signer, payload.text);
	for (char *rest = headers.data; *rest != '\0';)
		http_header(call, "%s", strsep(&rest, "\n"));

	buf_printf(&call->url, "%s://%s%s%s", link.scheme, link.host.data, link.target.data,
	    request->query[0].name != NULL ? "?" : "");
	sigv4_query(&call->url, request->query);
	s3_link_free(&link);
	buf_free(&source);
	buf_free(&headers);
}

void
s3_prepare(struct http_call *call, const struct s3_request *request)
{
	struct credentials keys = { 0 };

	if (credentials_get(&keys)) {
		sign(call, request, &keys);
		call->method = request->method;
		call->body = request->body;
		call->ca_pem = settings.s3_ca_cert_pem;
		call->ca_file = settings.aws_ca_bundle;
		if (call->stall_timeout == 0)
			call->stall_timeout = settings.s3_stall_timeout;
	} else {
		text_copy(call->error, sizeof(call->error), "there are no credentials");
	}
	credentials_free(&keys);
}

bool
s3_presign(struct s3_link *link, const char *bucket, const char *key, int seconds)
{
	struct credentials keys = { 0 };
	bool has_keys = credentials_get(&keys);

	address(link, bucket, key);
	if (has_keys) {
		struct sigv4_signer signer = signer_for(&keys);
		struct buf path = link->target;
		struct sigv4_request to_sign = { "GET", path.data,
			.headers = { { "host", link->host.data } } };

		link->target = (struct buf){ 0 };
		sigv4_presign(&link->target, to_sign, &signer, seconds);
		buf_free(&path);
	}
	credentials_free(&keys);
	return has_keys;
}

static void
explain(struct buf *cause, const struct http_call *call)
{
	static const char *const details[] = { "Code", "Message", "Endpoint" };
	const char *region = http_reply_header(call, "x-amz-bucket-region");
	const char *location = http_reply_header(call, "location");
	struct buf text = { 0 };

	buf_printf(cause, "%d", call->status);
	for (size_t i = 0; i < COUNT(details); i++)
		if (xml_find(&text, &call->reply, details[i]))
			buf_printf(cause, " %.200s", text.data);
	buf_free(&text);

	if (call->status / 100 == 2) {
		buf_puts(cause, "; the reply does not confirm success");
	} else if (call->status / 100 == 3) {
		buf_puts(cause, "; a redirect is not followed: check S3_ENDPOINT and S3_REGION");
		if (location != NULL)
			buf_printf(
			    cause, "; it points to %.*s", (int)strcspn(location, "?"), location);
	} else if (call->status == 403) {
		buf_puts(cause, "; check the credentials, the bucket's policy and the clock");
	}
	if (region != NULL && !text_equal(region, settings.s3_region))
		buf_printf(cause, "; the bucket is in %s", region);
}

static bool
has_element(const struct http_call *call, const char *name)
{
	struct buf text = { 0 };
	bool found = xml_find(&text, &call->reply, name);

	buf_free(&text);
	return found;
}

/* A copy or a POST can fail after its 200 has gone out. The body then says so, or breaks off. */
bool
s3_succeeded(const struct http_call *call, const struct s3_request *request)
{
	bool is_post = text_equal(request->method, "POST");

	if (call->status / 100 != 2)
		return false;
	if (request->copy_if_match != NULL ||
	    (is_post && text_equal(request->query[0].name, "uploadId")))
		return has_element(call, "ETag");
	return !is_post || !has_element(call, "Code");
}

static bool
is_transient(const struct http_call *call)
{
	/* These come with a 400 or a 409. */
	static const char *const codes[] = { "BadDigest", "ConditionalRequestConflict",
		"ExpiredToken", "IncompleteBody", "OperationAborted", "RequestTimeout",
		"XAmzContentSHA256Mismatch" };
	int status = call->status;
	struct buf code = { 0 };
	bool found = false;

	if (status < 300 || status == 408 || status == 429 || status >= 500)
		return status != 501;
	xml_find(&code, &call->reply, "Code");
	for (size_t i = 0; i < COUNT(codes); i++)
		found |= text_equal(code.data, codes[i]);
	buf_free(&code);
	return found;
}

enum result
s3_outcome(const struct http_call *call, const struct s3_request *request)
{
	int status = call->status;
	bool needs_object = request->copy_if_match != NULL ||
	    (request->key != NULL && !text_equal(request->method, "PUT") &&
	        !text_equal(request->method, "POST"));
	struct buf cause = { 0 };

	if (s3_succeeded(call, request))
		return R_DONE;
	if ((status == 404 || status == 412) && needs_object)
		return R_MISSING;

	if (status == 0)
		buf_puts(&cause, call->error);
	else
		explain(&cause, call);
	log_error("S3 %s %s/%s: %s", request->method, request->bucket,
	    request->key != NULL ? request->key : "", cause.data);
	buf_free(&cause);
	metrics_count(COUNT_ERROR_S3);

	if (status == 400 || status == 403)
		credentials_renew_soon();
	if (call->timed_out)
		return R_TIMEOUT;
	return is_transient(call) ? R_BUSY : R_FAILED;
}

enum result
s3_call(struct http_call *call, const struct s3_request *request)
{
	s3_prepare(call, request);
	http_run(call, 1);
	return s3_outcome(call, request);
}

enum result
s3_do(const struct s3_request *request)
{
	struct http_call call = { 0 };
	enum result result = s3_call(&call, request);

	http_free(&call);
	return result;
}

enum result
s3_copy_onto_itself(const struct s3_request *object, const char *etag)
{
	struct s3_request request = *object;

	request.copy_if_match = etag;
	return s3_do(&request);
}
