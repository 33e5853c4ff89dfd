/* Removing the least recently used files. With a bucket, only those that are in it. */
#ifndef LARDER_EVICT_H
#define LARDER_EVICT_H

#include "result.h"

struct eviction {
	int64_t files, bytes;
};

void evict_start(void);

/*
 * Evicts, in one short transaction, towards freeing `bytes`; and adds what it did to `done`.
 * R_MISSING if nothing may be evicted.
 */
enum result evict_step(int64_t bytes, struct eviction *done);

#endif
