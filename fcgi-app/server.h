/*
 * One process of the pool.
 *
 * Idle connections wait in epoll and hold no thread. Only a thread that holds one of a few run
 * slots takes requests from epoll, and it serves hits one after another without sleeping. A thread
 * that is about to wait gives its run slot to another first, so no slow upload or stalled server
 * holds up a hit. When the threads run out, stalled clients lose theirs (stall.h).
 */
#ifndef LARDER_SERVER_H
#define LARDER_SERVER_H

#include "request.h"

/* Serves until SIGTERM or RELOAD_SIGNAL, then until the requests in flight are done. */
void server_run(int listener, void (*serve)(struct conn *conn));

/* True when so many threads wait that the rest must be kept for hits. */
bool server_is_saturated(void);

/* May an authorised request keep its thread? If not, it is a write, and has been refused. */
bool server_admit(struct request *req);

/* Before looking many blobs up: takes a work slot (work.h), unless the thread has its run slot. */
void server_queue_for_work(void);

#endif
