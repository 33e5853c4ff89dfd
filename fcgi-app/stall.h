/*
 * The threads that are waiting for a client, and the choice of which client to disconnect when
 * others need what it holds. A client is stalled if it has moved less than 64 KiB in two seconds,
 * or in a quarter of a second while its request belongs to no project. Nothing here disconnects a
 * client that is not stalled.
 *
 * A stream that may be silent is counted apart, and gives way only to another such stream. Whoever
 * allows silence limits the number of those.
 */
#ifndef LARDER_STALL_H
#define LARDER_STALL_H

#include "base/base.h"

#include <sys/queue.h>

/* One request's waits. Starts zeroed but for `fd`. */
struct stall {
	int fd;
	const char *project; /* NULL before it is authorised, and while a refused body is drained */
	bool holds_memory;   /* of the budget (budget.h) */
	bool may_be_silent;

	/* stall.c's own. */
	LIST_ENTRY(stall) link;
	int64_t began, waited, moved;
	int *project_waits;
	bool is_disconnected;
};

/* These go around each read or write that may block. */
void stall_begin(struct stall *stall);
void stall_end(struct stall *stall, size_t moved);

/*
 * Frees about `count` threads: first from requests that have no project, then from the projects
 * that hold the most.
 */
void stall_free_threads(int64_t count);

/* Frees one thread for a project, from another that holds more. False if there is none. */
bool stall_free_thread_for(const char *project);

/* The same among the streams that may be silent. */
bool stall_free_stream_for(const char *project);

/* Disconnects those streams, now and from now on: the process is stopping. */
void stall_end_silence(void);

/* Disconnects the stalled clients that hold memory. */
void stall_free_memory(void);

#endif
