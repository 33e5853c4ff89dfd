/* How full the disk is, and eviction. */
#ifndef LARDER_SPACE_H
#define LARDER_SPACE_H

#include "store/index/db.h"

/* In bytes: of STORAGE_MAX_SIZE where that is set, and of the file system otherwise. */
struct space {
	int64_t capacity, used, high, target;
	int64_t ours;      /* artifacts, and uploads in flight */
	int64_t available; /* on the file system */
	bool is_crowded;   /* other data leaves the cache no way to keep its marks */
};

struct eviction {
	int64_t files, bytes;
};

void space_start(void);
struct space space_measure(void);

/* Of the file system that holds `fd`, whatever STORAGE_MAX_SIZE is. It needs no open store. */
struct space space_of_disk(int fd);

/* Before the end of a transaction that adds or removes files: tells all processes the new total. */
void space_recount(struct db *db);

/*
 * Sees to it that `bytes`, which have just been reserved, fit. The worker normally keeps well
 * ahead; where it has not, this evicts. R_FULL if what is left may not be evicted.
 */
enum result space_make_room(int64_t bytes);

/*
 * Evicts the least recently used, in one short transaction, towards freeing `bytes`; and adds what
 * it did to `done`. R_MISSING if nothing may be evicted.
 */
enum result space_evict(int64_t bytes, struct eviction *done);

#endif
