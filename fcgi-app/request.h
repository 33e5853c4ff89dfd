/* A request, from its parameters to the end of its body. reply.h has the other half. */
#ifndef LARDER_REQUEST_H
#define LARDER_REQUEST_H

#include "auth/writer.h"
#include "base/json.h"
#include "conn.h"
#include "metrics.h"
#include "store/disk/key.h"
#include "url.h"

#define REQUEST_JSON_MAX MiB

enum method {
	GET = 1 << 0,
	HEAD = 1 << 1,
	PUT = 1 << 2,
	POST = 1 << 3,
	DELETE = 1 << 4,
	PROPFIND = 1 << 5,
	MKCOL = 1 << 6,
	METHOD_OTHER = 1 << 7,
};

struct request;

/* What the routes of one kind of client have in common. */
struct protocol {
	const char *name; /* in the metrics */

	/* Says no in the way that this client needs; NULL for {"message": ...}. */
	void (*refuse)(struct request *req, int status, const char *message);
	struct protocol_metrics *metrics;
};

struct request {
	struct conn *conn;
	char tag[65]; /* x-request-id: the client's, or a new one */
	int64_t began_us;
	enum method method;
	int64_t length;   /* of the body; -1 if it is not declared */
	int64_t received; /* of the body so far */

	/* Filled in by the router. */
	struct protocol *protocol;
	struct project project;
	const char *id;     /* what stood for :id or * in the route */
	const char *raw_id; /* the * as it came, if that had doubled slashes */
	bool is_write;      /* the route needs the right to write */
	bool is_delete;     /* and the right to delete */

	/* Who it is, once a write or a delete has been authorised; otherwise "". */
	char writer[AUTH_WRITER_SIZE];

	/* reply.c's own. */
	struct buf head;
	int status;
	int64_t unsent;
	const char *refusal;
	int true_status; /* of a refusal, before the protocol has softened it; otherwise 0 */

	/* count.c's own. */
	struct series *series;
	int64_t received_counted;

	struct url url;
};

/* Leaves `url` to be parsed. */
void request_begin(struct request *req, struct conn *conn);

const char *method_name(enum method method);

/* A FastCGI parameter, such as "HTTP_RANGE" for a header. NULL if it is absent or empty. */
const char *request_param(const struct request *req, const char *name);
const char *request_query(const struct request *req, const char *name);

/* Fills `to`, or less of it at the end of the body. A body shorter than declared is R_CUT. */
enum result request_read(struct request *req, void *to, size_t size, size_t *count);

/*
 * Feeds the rest of the body to a sink, or discards it if that is NULL. A sink that stops keeps
 * its own error, so the result is then R_DONE.
 */
enum result request_pour(struct request *req, int64_t limit, sink_fn *sink, void *arg);

#endif
