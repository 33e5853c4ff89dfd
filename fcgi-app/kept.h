/*
 * The connections that the front server keeps for its next request.
 *
 * If a process that is stopping closed one, a request might just be on its way there, and nginx
 * cannot send an upload twice. So the front server is made to close them itself.
 */
#ifndef LARDER_KEPT_H
#define LARDER_KEPT_H

#include "base/base.h"

#include <sys/queue.h>

/* Starts zeroed. */
struct kept {
	LIST_ENTRY(kept) link;
	int fd;
	bool is_listed;
};

/* These go around the time between two requests. kept_end may also come without kept_begin. */
void kept_begin(struct kept *kept, int fd);
void kept_end(struct kept *kept);

/* Asks the front server to close the kept connections, now and from now on. */
void kept_dismiss_all(void);

#endif
