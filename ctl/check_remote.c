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

/* Shows whether the store keeps metadata. */
#define MARK "x-amz-meta-larder-check"

static void
mend_connection(const struct http_call *call, const char *url_setting, const char *ca_setting)
{
	if (call->is_untrusted)
		check_mend(
		    "if a private authority signed its certificate, put that in %s", ca_setting);
	else
		check_mend("correct %s, or let this machine reach it, perhaps through https_proxy",
		    url_setting);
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
	else if (call->status == 407)
		check_mend("put the proxy's user and password in its URL");
	else if (call->status == 403)
		check_mend("allow %s to these credentials%s", permission,
		    settings.s3_kms_key_id != NULL
		        ? ", and kms:GenerateDataKey and kms:Decrypt on the key"
		        : "");
	else if (settings.s3_server_side_encryption != NULL &&
	    (call->status == 400 || call->status == 501))
		check_mend(
		    "correct S3_SERVER_SIDE_ENCRYPTION and S3_KMS_KEY_ID, or leave them out");
	else
		check_mend("see the S3 server's own log, and try again");
}

/* The test object of one bucket, and the last call that was made about it. */
struct probe {
	const char *bucket;
	char key[64]; /* also its body */
	struct buf etag;
	struct http_call call;
};

/* Reports the last call, and returns `worked`. */
static bool
report(const struct probe *probe, bool worked, const char *step, const char *permission)
{
	const struct http_call *call = &probe->call;
	struct buf code = { 0 };

	if (worked) {
		check_say(CHECK_OK, "S3 bucket %s: %s", probe->bucket, step);
	} else if (call->status == 0) {
		check_say(CHECK_FAILED, "S3 bucket %s: %s: %s", probe->bucket, step, call->error);
		if (call->method == NULL)
			check_mend(
			    "correct the settings of the role; the line above says what failed");
		else
			mend_connection(call, "S3_ENDPOINT", "S3_CA_CERT_PEM");
	} else if (xml_find(&code, &call->reply, "Code") || call->status / 100 != 2) {
		check_say(CHECK_FAILED, "S3 bucket %s: %s: %d %s", probe->bucket, step,
		    call->status, text_is_printable(buf_text(&code)) ? buf_text(&code) : "");
		mend_refusal(call, code.data, permission);
	} else {
		check_say(CHECK_FAILED, "S3 bucket %s: %s: %d, but the reply is wrong",
		    probe->bucket, step, call->status);
		check_mend(
		    "correct S3_ENDPOINT, or remove the proxy that changes requests or replies");
	}
	buf_free(&code);
	return worked;
}

static struct http_call *
next_call(struct probe *probe)
{
	http_free(&probe->call);
	probe->call.timeout = CALL_TIMEOUT;
	return &probe->call;
}

static bool
run(struct probe *probe, const struct s3_request *request)
{
	s3_prepare(next_call(probe), request);
	http_run(&probe->call, 1);
	return s3_succeeded(&probe->call, request);
}

static struct http_body
body_of(const char *text)
{
	return (struct http_body){ text, .size = (int64_t)strlen(text) };
}

static bool
has_mark(const struct probe *probe, const char *mark)
{
	return text_equal(http_reply_header(&probe->call, MARK), mark);
}

static bool
try_write(struct probe *probe)
{
	struct s3_request put = { "PUT", probe->bucket, probe->key,
		.headers = { { MARK, "written" } }, .body = body_of(probe->key) };
	bool worked = report(probe, run(probe, &put), "write", "s3:PutObject");

	if (probe->call.status == 403 && settings.s3_server_side_encryption == NULL)
		check_mend(
		    "if the bucket's policy demands encryption, set S3_SERVER_SIDE_ENCRYPTION");
	check_clock(&probe->call);
	return worked;
}

static bool
try_look_up(struct probe *probe)
{
	bool found = run(probe, &(struct s3_request){ "HEAD", probe->bucket, probe->key });
	const char *etag = http_reply_header(&probe->call, "etag");

	if (etag != NULL)
		buf_puts(&probe->etag, etag);
	return report(
	    probe, found && etag != NULL && has_mark(probe, "written"), "look-up", "s3:GetObject");
}

static void
try_ranged_read(struct probe *probe)
{
	struct s3_request get = { "GET", probe->bucket, probe->key,
		.headers = { { "if-match", probe->etag.data }, { "range", "bytes=1-6" } } };

	report(probe, run(probe, &get) && text_equal(probe->call.reply.data, "larder"),
	    "ranged read", "s3:GetObject");
}

static void
try_presigned_read(struct probe *probe)
{
	struct http_call *call = next_call(probe);
	struct s3_link link;

	call->ca_pem = settings.s3_ca_cert_pem;
	call->ca_file = settings.aws_ca_bundle;
	if (s3_presign(&link, probe->bucket, probe->key, 60)) {
		call->method = "GET";
		buf_printf(&call->url, "%s://%s%s", link.scheme, link.host.data, link.target.data);
	}
	http_run(call, 1);
	report(probe, call->status == 200 && text_equal(call->reply.data, probe->key),
	    "presigned read", "s3:GetObject");
	s3_link_free(&link);
}

static void
try_copy(struct probe *probe)
{
	struct s3_request copy = { "PUT", probe->bucket, probe->key,
		.headers = { { MARK, "copied" } }, .copy_if_match = probe->etag.data };
	bool worked = run(probe, &copy) &&
	    run(probe, &(struct s3_request){ "HEAD", probe->bucket, probe->key }) &&
	    has_mark(probe, "copied");

	if (probe->call.status == 501) {
		check_say(CHECK_WARNING, "S3 bucket %s: copy: not implemented", probe->bucket);
		check_mend(
		    "objects in use cannot be renewed in place; let the lifecycle rule keep them long");
	} else {
		report(probe, worked, "copy", "s3:GetObject and s3:PutObject");
	}
}

static void
try_list(struct probe *probe)
{
	struct http_call *call = next_call(probe);
	struct s3_page page = { 0 };

	s3_list_prepare(call, probe->bucket, probe->key, NULL);
	http_run(call, 1);

	bool is_listed = call->status == 200 && s3_page_read(&page, &call->reply) &&
	    page.count == 1 && text_equal(page.keys[0], probe->key);
	report(probe, is_listed, "list", "s3:ListBucket");
	s3_page_free(&page);
}

static bool
begin_parts(struct probe *probe, const char *key, struct buf *id)
{
	return run(probe,
	           &(struct s3_request){ "POST", probe->bucket, key, { { "uploads", "" } } }) &&
	    xml_find(id, &probe->call.reply, "UploadId");
}

static bool
finish_parts(struct probe *probe, const char *key, const char *id)
{
	struct s3_request part = { "PUT", probe->bucket, key,
		{ { "partNumber", "1" }, { "uploadId", id } }, .body = body_of(key) };
	struct buf list = { 0 };

	if (!run(probe, &part) || http_reply_header(&probe->call, "etag") == NULL)
		return false;
	buf_puts(&list, "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>");
	markup_escape(&list, http_reply_header(&probe->call, "etag"));
	buf_puts(&list, "</ETag></Part></CompleteMultipartUpload>");

	bool worked = run(probe,
	    &(struct s3_request){ "POST", probe->bucket, key, { { "uploadId", id } },
	        { { "content-type", "application/xml" } }, body_of(list.data) });
	buf_free(&list);
	return worked;
}

/* Completes one upload and aborts another. If the first fails, that is the one to abort. */
static void
try_multipart(struct probe *probe, const char *key)
{
	struct buf id = { 0 };
	bool is_open = begin_parts(probe, key, &id);

	if (report(probe, is_open && finish_parts(probe, key, id.data), "multipart upload",
	        "s3:PutObject"))
		is_open = begin_parts(probe, key, &id);
	else if (!is_open)
		goto done;

	struct s3_request abort = { "DELETE", probe->bucket, key, { { "uploadId", id.data } } };
	report(probe, is_open && run(probe, &abort), "multipart abort", "s3:AbortMultipartUpload");
done:
	buf_free(&id);
}

static void
try_batch_delete(struct probe *probe, char *key)
{
	struct s3_batch batch;

	s3_batch_init(&batch, probe->bucket, &key, 1);
	bool worked = run(probe, &batch.request);
	if (s3_batch_was_refused(&probe->call)) {
		check_say(CHECK_WARNING, "S3 bucket %s: batch delete: %d", probe->bucket,
		    probe->call.status);
		check_mend("nothing, but a clean takes a request for each object");
	} else {
		report(probe, worked, "batch delete", "s3:DeleteObject");
	}
	if (!worked)
		run(probe, &(struct s3_request){ "DELETE", probe->bucket, key });
	s3_batch_free(&batch);
}

void
check_bucket(const char *bucket)
{
	struct probe probe = { bucket };
	char other[sizeof(probe.key)];

	if (bucket == NULL) {
		check_say(CHECK_OK, "S3: no bucket is set, so what is evicted is gone");
		return;
	}

	/* No account starts with a dot. The rest tries the characters that trip proxies up. */
	text_format(probe.key, sizeof(probe.key), ".larder/check %" PRId64 "=+%%~", random_id());
	text_format(other, sizeof(other), ".larder/check-%" PRId64, random_id());
	if (try_write(&probe)) {
		if (try_look_up(&probe)) {
			try_ranged_read(&probe);
			try_copy(&probe);
		}
		try_presigned_read(&probe);
		run(&probe, &(struct s3_request){ "HEAD", bucket, other });
		report(&probe, probe.call.status == 404, "miss", "s3:ListBucket");
		try_list(&probe);
		try_multipart(&probe, other);
		try_batch_delete(&probe, other);
		report(&probe, run(&probe, &(struct s3_request){ "DELETE", bucket, probe.key }),
		    "delete", "s3:DeleteObject");
	}
	http_free(&probe.call);
	buf_free(&probe.etag);
}
