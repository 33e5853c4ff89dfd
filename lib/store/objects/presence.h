/* Whether many artifacts can be served, without reading them. Those that can count as used. */
#ifndef LARDER_PRESENCE_H
#define LARDER_PRESENCE_H

#include "store/disk/key.h"

enum presence {
	PRESENCE_UNKNOWN, /* not there, and this node does not remember it */
	PRESENCE_LOST,    /* not there, though it was once */
	PRESENCE_DISK,
	PRESENCE_S3,
};

enum presence_mode {
	PRESENCE_LOCAL,   /* trust the index about S3, and never ask */
	PRESENCE_TRUST,   /* trust the index about S3, and ask only about what it does not know */
	PRESENCE_CONFIRM, /* ask S3 about all that is not on disk, and download what it has */
};

struct probe {
	struct key key;
	int64_t size; /* that it must have; -1 for any */
	enum presence presence;
};

static inline bool
probe_found(const struct probe *probe)
{
	return probe->presence == PRESENCE_DISK || probe->presence == PRESENCE_S3;
}

/* False if S3 was needed and gave no answer at all. */
bool presence_check(struct probe *probes, size_t count, enum presence_mode mode);

/*
 * For an upload of which the first wins: is a sound copy stored already, durably? Unlike a use,
 * this asks S3 only about what this node has put there.
 */
bool presence_is_stored(const struct key *key);

#endif
