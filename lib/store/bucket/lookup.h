/*
 * Asking S3 while a client waits. One request finds an object and, if it is small, brings its
 * bytes. A transient fault is retried, with jitter, within S3_LOOKUP_TIMEOUT. While S3 keeps
 * failing nothing is retried, and while it keeps timing out it is not asked, so misses stay quick.
 */
#ifndef LARDER_LOOKUP_H
#define LARDER_LOOKUP_H

#include "store/bucket/remote.h"

struct lookup {
	const struct key *key;
	int64_t body_limit; /* an object up to this size is fetched too; 0 for none */

	/* R_DONE, R_MISSING, R_MISMATCH if it is damaged, or why S3 could not tell. */
	enum result result;
	struct index_entry known; /* as the index had it before S3 was asked */
	struct seal seal;
	struct remote_object object;
	struct buf body; /* checked, and the caller's to free; `data` is NULL if not fetched */
	bool is_shared;  /* another reader fetched it, and will store it */

	bool is_pending;
	int mismatches;
};

/* Looks the keys up side by side, and tells the index of all but the bodies that it returns. */
void lookup_run(struct lookup *lookups, size_t count);

#endif
