/*
 * Outgoing HTTP, over libcurl, on connections that are kept and shared by all threads. Redirects
 * are not followed. Proxies and authorities are those of the settings. Fill in a zeroed call, run
 * it, read the outcome, and free it.
 */
#ifndef LARDER_HTTP_H
#define LARDER_HTTP_H

#include "base/buf.h"

/* Bytes in memory or, where `data` is NULL, a range of a file. */
struct http_body {
	const void *data;
	int fd;
	int64_t offset, size;
};

struct http_call {
	const char *method; /* NULL leaves the call out of the run */
	struct buf url;
	struct curl_slist *headers;
	struct http_body body; /* of a PUT or POST */
	const char *ca_pem;    /* trusted in place of the system's authorities */
	const char *ca_file;   /* the same as a path, if there is no `ca_pem` */
	bool is_direct;        /* use no proxy */
	bool needs_http2;      /* on a connection of its own; trailers count as headers */
	bool wants_certificate;
	int64_t timeout;       /* for the whole call; 0 for none */
	int64_t stall_timeout; /* for a time with no progress; 0 for none */
	size_t reply_limit;    /* 0 for 1 MiB */
	sink_fn *sink;         /* gets a 2xx body, in place of `reply` */
	void *sink_arg;

	/* A 2xx ends after its headers if it may exceed `reply_limit`, or if memory is short. */
	bool skips_long_body;

	int status; /* 0 if no whole reply arrived, and `error` says why */
	bool timed_out, has_skipped_body;
	bool is_untrusted;              /* the server's certificate was refused */
	int64_t certificate_expires_at; /* if that was wanted, and a new connection has shown it */
	char error[256];
	char peer[64]; /* the server's address and port; empty if a proxy was used */
	struct buf reply, reply_headers;

	/* Private to http.c and http_loop.c. */
	void *handle;
	struct http_call *next_ended;
	int64_t sent, began, counted;
	bool reads_bundle;
};

/* Adds a header; a line with a control character in it is left out. */
void http_header(struct http_call *call, const char *format, ...) PRINTF(2, 3);

/* Runs the calls side by side. Their time-outs all count from now. */
void http_run(struct http_call *calls, size_t count);

/* A reply's Last-Modified; now, if it has none or a later one. */
int64_t http_modified_at(const struct http_call *call);

/* For calls that come and go. One thread runs a loop, and closes it when all have ended. */
struct http_loop *http_loop_open(size_t width);
void http_loop_add(struct http_loop *loop, struct http_call *call);

/* Returns a call that has ended. NULL after `ms` at most, or when any thread wakes the loop. */
struct http_call *http_loop_wait(struct http_loop *loop, int64_t ms);

/* Another that has ended already, or NULL. */
struct http_call *http_loop_next(struct http_loop *loop);
void http_loop_wake(struct http_loop *loop);
void http_loop_close(struct http_loop *loop);

/* The value of a reply header, or NULL. A sink may ask too. */
const char *http_reply_header(const struct http_call *call, const char *name);

void http_free(struct http_call *call);

/* Makes every call fail, from now on: the process is stopping. */
void http_cancel_all(void);

#endif
