/* Multipart upload. */
#include "s3/s3.h"

#include <errno.h>
#include <string.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/text.h"
#include "log.h"
#include "s3/xml.h"
#include "settings/settings.h"

#define PARTS_MAX 10000
#define TRIES 3

static enum result
lacks(const struct s3_request *object, const char *what)
{
	log_error("S3 gave no %s for a multipart upload of %s", what, object->key);
	return R_BUSY;
}

/* Like s3_call, but tries again after a transient fault or a stall. */
static enum result
call_with_retries(struct http_call *call, const struct s3_request *request)
{
	const struct http_call blank = *call;
	enum result result = s3_call(call, request);

	for (int try = 1; try < TRIES && (result == R_BUSY || result == R_TIMEOUT); try++) {
		http_free(call);
		*call = blank;
		clock_sleep(random_id() % (200 << try));
		result = s3_call(call, request);
	}
	return result;
}

static enum result
begin(const struct s3_request *object, struct buf *upload_id)
{
	struct s3_request request = { "POST", object->bucket, object->key, { { "uploads", "" } } };
	struct http_call call = { 0 };

	memcpy(request.headers, object->headers, sizeof(request.headers));
	enum result result = s3_call(&call, &request);
	if (result == R_DONE && !xml_find(upload_id, &call.reply, "UploadId"))
		result = lacks(object, "id");
	http_free(&call);
	return result;
}

/* Sends one part, and adds it to the list that completes the upload. */
static enum result
send_part(const struct s3_request *object, const char *upload_id, int number, struct http_body body,
    struct buf *list)
{
	char number_text[16];
	struct sha256 sum;
	struct s3_request request = { "PUT", object->bucket, object->key,
		{ { "partNumber", number_text }, { "uploadId", upload_id } }, .body = body,
		.body_sum = &sum };
	struct http_call call = { 0 };

	text_format(number_text, sizeof(number_text), "%d", number);
	if (!sha256_of_file(&sum, body.fd, body.offset, body.size)) {
		log_error("cannot read %s: %s", object->key, strerror(errno));
		return R_FAILED;
	}

	enum result result = call_with_retries(&call, &request);
	const char *etag = http_reply_header(&call, "etag");
	if (result == R_DONE && etag == NULL) {
		result = lacks(object, "ETag");
	} else if (result == R_DONE) {
		buf_printf(list, "<Part><PartNumber>%d</PartNumber><ETag>", number);
		markup_escape(list, etag);
		buf_puts(list, "</ETag></Part>");
	}
	http_free(&call);
	return result;
}

/* True if the bucket has the object with the size and all the metadata of this upload. */
static bool
has_arrived(const struct s3_request *object)
{
	struct http_call call = { 0 };
	size_t compared = 0;
	int64_t size;
	bool is_same =
	    s3_call(&call, &(struct s3_request){ "HEAD", object->bucket, object->key }) == R_DONE &&
	    text_to_number(http_reply_header(&call, "content-length"), &size) &&
	    size == object->body.size;

	for (size_t i = 0; i < SIGV4_PAIRS_MAX && object->headers[i].name != NULL; i++) {
		const struct sigv4_pair *sent = &object->headers[i];

		if (text_after(sent->name, "x-amz-meta-") != NULL) {
			is_same &= text_equal(http_reply_header(&call, sent->name), sent->value);
			compared++;
		}
	}
	http_free(&call);
	return is_same && compared > 0;
}

static enum result
complete(const struct s3_request *object, const char *upload_id, const struct buf *list)
{
	struct s3_request request = { "POST", object->bucket, object->key,
		{ { "uploadId", upload_id } }, { { "content-type", "application/xml" } },
		{ .data = list->data, .size = (int64_t)list->size } };
	struct http_call call = { .timeout = 15 * MINUTES,
		.stall_timeout = 4 * settings.s3_stall_timeout };
	enum result result = call_with_retries(&call, &request);

	/* If only the reply to a completion was lost, the next try finds no such upload. */
	if (call.status == 404 && has_arrived(object))
		result = R_DONE;
	http_free(&call);
	return result;
}

enum result
s3_abort_parts(const char *bucket, const char *key, const char *upload_id)
{
	enum result result =
	    s3_do(&(struct s3_request){ "DELETE", bucket, key, { { "uploadId", upload_id } } });

	return result == R_MISSING ? R_DONE : result;
}

enum result
s3_put_in_parts(
    const struct s3_request *object, void (*began)(void *arg, const char *upload_id), void *arg)
{
	int64_t size = object->body.size, step = max64(settings.s3_part_size, size / PARTS_MAX + 1);
	struct buf upload_id = { 0 }, list = { 0 };

	enum result result = begin(object, &upload_id);
	if (result != R_DONE)
		goto done;
	began(arg, upload_id.data);

	buf_puts(&list, "<CompleteMultipartUpload>");
	for (int64_t at = 0; at < size && result == R_DONE; at += step) {
		struct http_body part = { NULL, object->body.fd, at, min64(step, size - at) };

		result = send_part(object, upload_id.data, (int)(at / step) + 1, part, &list);
	}
	buf_puts(&list, "</CompleteMultipartUpload>");
	if (result == R_DONE)
		result = complete(object, upload_id.data, &list);
	if (result != R_DONE)
		s3_abort_parts(object->bucket, object->key, upload_id.data);
done:
	buf_free(&list);
	buf_free(&upload_id);
	return result;
}
