/* The record of uploads that were refused for want of room, for an operator to see. */
#ifndef LARDER_REFUSALS_H
#define LARDER_REFUSALS_H

#include "metrics.h"
#include "result.h"

enum shortage {
	SHORTAGE_NOT_IN_S3,
	SHORTAGE_OTHER_DATA,
	SHORTAGE_IN_FLIGHT,
	SHORTAGE_UNREMOVABLE,
	SHORTAGE_FILE_SYSTEM,
	SHORTAGE_DATA_DIR,
	SHORTAGE_QUOTA,
	SHORTAGE_COUNT
};

struct refusals {
	const char *label, *cause, *advice;
	int64_t total;
	int64_t recent, last_at; /* `recent` is 0 after an hour without one */
};

void refusals_start(void);

/* Notes why this thread has found no room, and returns R_FULL. */
enum result refusals_note(enum shortage shortage);

/* At the end of an upload: if it ended with R_FULL, logs and counts that. Returns `result`. */
enum result refusals_count(enum result result);

struct refusals refusals_of(enum shortage shortage);

#endif
