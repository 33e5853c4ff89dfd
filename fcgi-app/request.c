#include "request.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "base/digest.h"
#include "base/file.h"
#include "base/text.h"

/* Few such bodies are in flight at once, and larger writes store them a tenth faster. */
#define HUGE_BODY (16 * MiB)

#define TAG_CHARACTERS "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_.:=+/@"

/* In the order of their bits. */
static const char *const method_names[] = { "GET", "HEAD", "PUT", "POST", "DELETE", "PROPFIND",
	"MKCOL", "OTHER" };

const char *
method_name(enum method method)
{
	return method_names[__builtin_ctz(method)];
}

static enum method
method_named(const char *name)
{
	enum method method = GET;

	while (method != METHOD_OTHER && !text_equal(method_name(method), name))
		method <<= 1;
	return method;
}

static void
set_tag(struct request *req)
{
	static _Thread_local uint64_t next;
	const char *given = request_param(req, "HTTP_X_REQUEST_ID");

	if (given != NULL && given[strspn(given, TAG_CHARACTERS)] == '\0' &&
	    text_copy(req->tag, sizeof(req->tag), given))
		return;
	next = next != 0 ? next + 1 : (uint64_t)random_id();
	hex_encode(req->tag, &next, sizeof(next));
}

void
request_begin(struct request *req, struct conn *conn)
{
	memset(req, 0, offsetof(struct request, url));
	req->conn = conn;
	req->began_us = clock_steady_us();
	req->method = method_named(request_param(req, "REQUEST_METHOD"));
	set_tag(req);

	/* For a chunked body, nginx leaves it empty, Apache leaves it out, and Caddy says -1. */
	if (!text_to_number(request_param(req, "CONTENT_LENGTH"), &req->length))
		req->length = -1;
}

const char *
request_param(const struct request *req, const char *name)
{
	return conn_param(req->conn, name);
}

const char *
request_query(const struct request *req, const char *name)
{
	return url_param(&req->url, name);
}

enum result
request_read(struct request *req, void *to, size_t size, size_t *count)
{
	enum result result = conn_read(req->conn, to, size, count);

	req->received += (int64_t)*count;
	metric_add(&req->protocol->metrics->bytes_received, (int64_t)*count);
	if (result == R_DONE && *count < size && req->length >= 0 && req->received != req->length)
		return R_CUT;
	return result;
}

/* A short body gets one byte more than it needs, so that the same read finds its end. */
static int64_t
chunk_size(int64_t length)
{
	if (length >= HUGE_BODY)
		return 4 * FILE_CHUNK;
	return length >= 0 ? min64(length + 1, FILE_CHUNK) : FILE_CHUNK;
}

/* The buffer is not on the stack, where all of it would stay in memory with each waiting thread. */
enum result
request_pour(struct request *req, int64_t limit, sink_fn *sink, void *arg)
{
	size_t room = (size_t)chunk_size(req->length), count = room;
	enum result result = req->length > limit ? R_TOO_LARGE : R_DONE;
	char *chunk = xmalloc(room);

	for (bool is_wanted = true; is_wanted && result == R_DONE && count == room;) {
		if ((result = request_read(req, chunk, room, &count)) == R_DONE &&
		    req->received > limit)
			result = R_TOO_LARGE;
		if (result == R_DONE && sink != NULL && count > 0)
			is_wanted = sink(arg, chunk, count);
	}
	free(chunk);
	return result;
}
