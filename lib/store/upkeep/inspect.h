/* Looking for faults in the store, for an operator. Safe beside a running pool and worker. */
#ifndef LARDER_INSPECT_H
#define LARDER_INSPECT_H

#include "base/buf.h"
#include "store/index/db.h"
#include "store/disk/key.h"

/*
 * Reads a whole database, on a connection of its own that changes nothing and needs no store_open.
 * R_MISSING if there is none yet, R_MISMATCH if it is corrupt, R_TOO_LARGE if its format is newer
 * than this program. `why` gets the details.
 */
enum result inspect_database(enum db_name name, struct buf *why);

enum finding {
	FOUND_SOUND,
	FOUND_DAMAGED, /* its bytes are not those that were stored */
	FOUND_UNREADABLE,
	FOUND_NO_ROW,
	FOUND_WRONG_ROW, /* the row describes another version */
	FOUND_NO_FILE,
	FOUND_NOT_QUEUED, /* not in S3, and not on its way there */
};

struct inspection {
	bool repair;

	/* Told of every artifact, and of every row whose file is gone. */
	void (*report)(void *arg, const struct key *key, enum finding finding, bool is_repaired);
	void *arg;
};

/* Holds rows, files and checksums against one another, with the "orphans" job's lock held. */
enum result inspect_artifacts(const struct inspection *inspection);

#endif
