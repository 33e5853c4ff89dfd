/* Removing the least recently used files. With a bucket, only those that are in it. */
#ifndef LARDER_EVICT_H
#define LARDER_EVICT_H

#include "result.h"
#include "store/disk/key.h"
#include "store/space/space.h"

/* Starts zeroed, but for the first two. */
struct eviction {
	const struct project *project; /* NULL for all */

	/* If it is set: what was stored when the next goal was worked out. */
	struct room measured;

	int64_t files, file_bytes;
	struct room freed; /* with the folders */

	/* Files that could not be removed. Each went to the back of the queue. */
	int64_t failures, first_failed;
};

void evict_start(void);

/*
 * Evicts, in one short transaction, towards freeing `goal`; and adds what it did to `eviction`.
 * R_MISSING if nothing more may or can be evicted.
 */
enum result evict_step(struct eviction *eviction, struct room goal);

#endif
