/*
 * A spool holds a message or a reply whose size a client chooses. It is in memory while it is small
 * and the process has memory to spare, and otherwise in a temporary file. It never waits for
 * another request, so a stalled client may keep one.
 *
 * It starts zeroed. The first fault sticks in `result`, and makes the later steps fail.
 */
#ifndef LARDER_SPOOL_H
#define LARDER_SPOOL_H

#include "store/objects/scratch.h"

#define SPOOL_PEEK_MAX (4 * KiB)

struct spool {
	int64_t size;
	int64_t expected; /* the most that it will hold, if its owner knows */
	enum result result;

	/* spool.c's own. With a file, `data` caches `cached` bytes from `cached_at` on. */
	unsigned char *data;
	int64_t room, cached_at, cached;
	bool has_file;
	struct temp file;
};

/* Adds `size` bytes for the caller to fill. NULL, and nothing is added, if they need the file. */
void *spool_extend(struct spool *spool, size_t size);

/* A sink_fn. */
bool spool_add(void *spool, const void *data, size_t size);
void spool_truncate(struct spool *spool, int64_t size);

/* At most SPOOL_PEEK_MAX bytes, valid until the spool is next used. NULL after a fault. */
const unsigned char *spool_peek(struct spool *spool, int64_t offset, int64_t size);

/* Feeds a range to a sink. False if the sink stopped, or after a fault. */
bool spool_pour(struct spool *spool, int64_t offset, int64_t size, sink_fn *sink, void *arg);

/* Leaves it zeroed. */
void spool_free(struct spool *spool);

#endif
