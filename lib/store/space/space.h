/* How full the disk is, and whether an upload fits. */
#ifndef LARDER_SPACE_H
#define LARDER_SPACE_H

#include "store/disk/temp.h"

/* In bytes: of STORAGE_MAX_SIZE where that is set, and of the file system otherwise. */
struct space {
	int64_t capacity, used, high, target;
	int64_t ours;      /* artifacts, and uploads in flight */
	int64_t available; /* on the file system */
	bool is_crowded;   /* other data leaves the cache no way to keep its marks */
};

struct space space_measure(void);

/* Of the file system that holds `fd`, whatever STORAGE_MAX_SIZE is. It needs no open store. */
struct space space_of_disk(int fd);

/*
 * Makes room for the file to grow to `size`. The worker normally keeps well ahead; where it has
 * not, this evicts. R_FULL if what is left may not be evicted.
 */
enum result space_reserve(struct temp *temp, int64_t size);
enum result space_append(struct temp *temp, const void *data, size_t size);

#endif
