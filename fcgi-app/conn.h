/*
 * One FastCGI connection from the front server, which may carry many requests in turn.
 *
 * libfcgi reads the requests. Replies are framed here, because its writer makes a system call for
 * each 8 KiB and cannot break a reply off so that the front server notices.
 */
#ifndef LARDER_CONN_H
#define LARDER_CONN_H

#include "base/base.h"
#include "result.h"

#include <sys/uio.h>

struct conn;

void conn_start(void);

/* Takes over a socket that has just been accepted. */
struct conn *conn_new(int fd);
int conn_fd(const struct conn *conn);

/* Reads the next request's parameters. On false the connection has ended, and is freed. */
bool conn_begin(struct conn *conn);

/* The request is authorised, so its waits count as this project's (stall.h). */
void conn_set_project(struct conn *conn, const char *project);
bool conn_has_project(const struct conn *conn);

/* Reads may wait for `ms`, and do not count as stalled, until this is called again with 0. */
void conn_allow_silence(struct conn *conn, int64_t ms);

/* NULL if it is absent or empty. */
const char *conn_param(const struct conn *conn, const char *name);

/* Fills `to`, or less of it at the end of the body. R_CUT and R_TIMEOUT are for a broken body. */
enum result conn_read(struct conn *conn, void *to, size_t size, size_t *count);

/* Sends a head, a piece of the body, or both, in one system call. */
bool conn_send(struct conn *conn, struct iovec head, struct iovec body, bool is_last);

/*
 * Ends the request; a reply whose last piece was not sent is thereby broken off. On false the
 * connection cannot be used again, and is freed.
 */
bool conn_end(struct conn *conn);

/* From now on, tells the front server not to reuse a connection, and allows no silence. */
void conn_keep_none(void);

#endif
