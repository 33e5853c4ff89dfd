#include "reply.h"

#include <inttypes.h>
#include <string.h>

#include "base/text.h"
#include "count.h"
#include "log.h"

static const char *
status_line(int status)
{
	static const char *const lines[METRICS_STATUSES] = {
		[200] = "200 OK",
		[201] = "201 Created",
		[202] = "202 Accepted",
		[204] = "204 No Content",
		[206] = "206 Partial Content",
		[207] = "207 Multi-Status",
		[304] = "304 Not Modified",
		[400] = "400 Bad Request",
		[401] = "401 Unauthorized",
		[402] = "402 Payment Required",
		[403] = "403 Forbidden",
		[404] = "404 Not Found",
		[405] = "405 Method Not Allowed",
		[408] = "408 Request Timeout",
		[409] = "409 Conflict",
		[413] = "413 Content Too Large",
		[414] = "414 URI Too Long",
		[415] = "415 Unsupported Media Type",
		[416] = "416 Range Not Satisfiable",
		[422] = "422 Unprocessable Content",
		[429] = "429 Too Many Requests",
		[503] = "503 Service Unavailable",
		[507] = "507 Insufficient Storage",
	};

	return lines[status] != NULL ? lines[status] : "500 Internal Server Error";
}

void
reply_header(struct request *req, const char *name, const char *value)
{
	size_t name_size = strlen(name), value_size = strlen(value);

	if (!text_is_printable(value))
		return;

	char *at = buf_extend(&req->head, name_size + value_size + strlen(": \r\n"));
	stpcpy(mempcpy(stpcpy(mempcpy(at, name, name_size), ": "), value, value_size), "\r\n");
}

bool
reply_has_begun(const struct request *req)
{
	return req->status != 0 && req->head.size == 0;
}

/* A request is counted before its client can know that it is over. */
static bool
send_piece(struct request *req, const void *data, size_t size, bool is_last)
{
	struct iovec head = { req->head.data, req->head.size };

	if (head.iov_len > 0)
		count_reply(req);
	count_sent(req, (int64_t)size);
	req->head.size = 0;
	return conn_send(req->conn, head, (struct iovec){ (void *)data, size }, is_last);
}

static void
close_head(struct request *req, int status)
{
	req->status = status;
	reply_header(req, "X-Request-Id", req->tag);
	buf_puts(&req->head, "\r\n");
}

void
reply_begin(struct request *req, int status, const char *type, int64_t size)
{
	reply_header(req, "Status", status_line(status));
	if (type != NULL)
		reply_header(req, "Content-Type", type);
	if (size >= 0 && status != 204 && status != 304)
		buf_printf(&req->head, "Content-Length: %" PRId64 "\r\n", size);
	close_head(req, status);

	req->unsent = req->method == HEAD ? 0 : size;
	if (req->unsent == 0)
		send_piece(req, NULL, 0, true);
}

bool
reply_write(void *arg, const void *data, size_t size)
{
	struct request *req = arg;

	if (req->unsent == 0)
		return true;
	if (req->unsent > 0)
		req->unsent -= (int64_t)size;
	return send_piece(req, data, size, req->unsent == 0);
}

bool
reply_write_both(struct request *req, struct iovec first, struct iovec second, bool is_last)
{
	if (is_last)
		req->unsent = 0;
	count_sent(req, (int64_t)first.iov_len);
	if (!reply_has_begun(req)) {
		buf_add(&req->head, first.iov_base, first.iov_len);
		return send_piece(req, second.iov_base, second.iov_len, is_last);
	}
	count_sent(req, (int64_t)second.iov_len);
	return conn_send(req->conn, first, second, is_last);
}

void
reply_end(struct request *req)
{
	if (req->unsent < 0)
		send_piece(req, NULL, 0, true);
	req->unsent = 0;
}

void
reply_hand_over(struct request *req, int status, int64_t size)
{
	close_head(req, status);
	count_sent(req, size);
	send_piece(req, NULL, 0, true);
}

void
reply_bytes(struct request *req, int status, const char *type, const void *body, size_t size)
{
	reply_begin(req, status, type, (int64_t)size);
	reply_write(req, body, size);
}

void
reply_spool(struct request *req, int status, const char *type, struct spool *body)
{
	if (body->result != R_DONE) {
		reply_fault(req, body->result);
		return;
	}
	reply_begin(req, status, type, body->size);
	spool_pour(body, 0, body->size, reply_write, req);
}

void
reply_empty(struct request *req, int status)
{
	reply_begin(req, status, NULL, 0);
}

void
reply_json(struct request *req, int status, json_object *body)
{
	struct buf text = { 0 };

	json_finish(&text, body);
	reply_bytes(req, status, TYPE_JSON, text.data, text.size);
	buf_free(&text);
}

void
reply_message(struct request *req, int status, const char *message)
{
	json_object *body = json_object_new_object();

	if (status == 401)
		reply_header(req, "WWW-Authenticate", "Basic realm=\"Larder\", charset=\"UTF-8\"");
	if (status == 429 || status == 503)
		reply_header(req, "Retry-After", "1");
	reply_header(req, "Cache-Control", "no-store");
	json_set_text(body, "message", message);
	req->refusal = message;
	reply_json(req, status, body);
}

static void
refuse(struct request *req, int status, const char *message)
{
	if (reply_has_begun(req))
		return;
	buf_truncate(&req->head, 0);
	(req->protocol->refuse != NULL ? req->protocol->refuse : reply_message)(
	    req, status, message);
}

void
reply_error(struct request *req, int status, const char *message)
{
	req->refusal = message;
	req->true_status = status;
	refuse(req, status, message);
}

void
reply_withdraw_refusal(struct request *req)
{
	req->refusal = NULL;
	req->true_status = 0;
}

void
reply_fault(struct request *req, enum result result)
{
	static const struct {
		int status;
		const char *message;
	} faults[] = {
		[R_EXISTS] = { 409, "The artifact exists already" },
		[R_MISSING] = { 404, "Not found" },
		[R_MISMATCH] = { 422, "The body does not match its checksum" },
		[R_CUT] = { 400, "The body was cut short" },
		[R_TIMEOUT] = { 408, "The upload was idle for too long" },
		[R_TOO_LARGE] = { 413, "The body is too large" },
		[R_TOO_MANY] = { 429, "Too many uploads are open" },
		[R_FULL] = { 507, "The cache's disk is full" },
		[R_BUSY] = { 503, "The cache cannot do this now; try again" },
		[R_FAILED] = { 500, "The cache's storage failed; its log says why" },
	};

	reply_error(req, faults[result].status, faults[result].message);
}

void
reply_stored(struct request *req, enum result result, int status)
{
	if (result == R_DONE || result == R_EXISTS)
		reply_empty(req, status);
	else
		reply_fault(req, result);
}

void
reply_miss(struct request *req)
{
	count_miss(req);
	refuse(req, 404, "Not in the cache");
	req->refusal = NULL;
}

/* Hits and misses are the front server's to log. The query is left out: it could hold anything. */
void
reply_finish(struct request *req)
{
	bool is_broken = req->unsent != 0, has_writer = req->writer[0] != '\0';
	enum log_level level = req->status >= 500 || is_broken    ? LOG_LEVEL_WARNING
	    : req->refusal != NULL || req->is_write || has_writer ? LOG_LEVEL_INFO
	                                                          : LOG_LEVEL_DEBUG;

	if (log_wants(level)) {
		const char *target = request_param(req, "REQUEST_URI") ?: "";

		log_at(level,
		    "%s %.*s status=%d project=%s received=%" PRId64 " ms=%" PRId64 "%s%s%s%s%s",
		    method_name(req->method), (int)min64((int64_t)strcspn(target, "?"), 512),
		    target, req->status, req->project.name[0] != '\0' ? req->project.name : "-",
		    req->received, (clock_steady_us() - req->began_us) / 1000,
		    is_broken ? " (broken off)" : "", has_writer ? " writer=" : "", req->writer,
		    req->refusal != NULL ? ": " : "", req->refusal != NULL ? req->refusal : "");
	}
	buf_free(&req->head);
}
