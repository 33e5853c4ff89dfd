/*
 * The account of room, in bytes and in inodes.
 *
 * Files are evicted for uploads in flight only while more than half of the cache is stored. So
 * uploads that end refused or abandoned cost no more than that, however many there are.
 */
#ifndef LARDER_SPACE_H
#define LARDER_SPACE_H

#include "base/base.h"

struct room {
	int64_t bytes, inodes;
};

/* Against STORAGE_MAX_SIZE where that is set, and against the file system otherwise. */
struct gauge {
	int64_t capacity, used, high, target;
	int64_t stored;    /* artifacts and their folders */
	int64_t in_flight; /* temporary files and parts */
	int64_t available; /* on the file system, less a little for the databases */
	bool is_crowded;   /* other data leaves the cache no way to keep its marks */
};

struct space {
	struct gauge bytes, inodes;
};

struct space space_measure(void);

/* Of the file system that holds `fd`, whatever STORAGE_MAX_SIZE is. It needs no open store. */
struct space space_of_disk(int fd);

/* The most that the cache can hold, as things are. */
int64_t space_limit(const struct gauge *gauge);

/* What eviction should free now: nothing below the high watermark. */
struct room space_excess(const struct space *space);

/* What is still above the target, for eviction that is under way. */
struct room space_above_target(const struct space *space);

static inline bool
room_is_any(struct room room)
{
	return room.bytes > 0 || room.inodes > 0;
}

static inline struct room
space_stored(struct space space)
{
	return (struct room){ space.bytes.stored, space.inodes.stored };
}

#endif
