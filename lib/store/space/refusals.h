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

/* Only the pool has uploads: a download that does not fit is just not made. */
void refusals_start(bool is_pool);

/* Logs and counts one, and returns R_FULL. */
enum result refusals_add(enum shortage shortage);
struct refusals refusals_of(enum shortage shortage);

#endif
