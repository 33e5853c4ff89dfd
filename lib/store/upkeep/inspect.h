/* Looking for faults in the store, for an operator. Safe beside a running pool and worker. */
#ifndef LARDER_INSPECT_H
#define LARDER_INSPECT_H

#include "store/disk/key.h"
#include "store/index/schema.h"

/* Sets a database aside if it is corrupt. The store must be open. */
void inspect_replace_if_corrupt(enum db_name name);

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

/* Checks that each file has a row and matches its checksum, and that each row has its file. */
enum result inspect_artifacts(const struct inspection *inspection);

#endif
