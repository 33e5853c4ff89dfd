/*
 * Whose transfer is next. Each project with work that is due has a lane, and the lanes take turns.
 * A lane narrows while S3 throttles it and pauses while it keeps failing, and the others go on.
 */
#ifndef LARDER_LANES_H
#define LARDER_LANES_H

#include "store/index/transfers.h"

struct lane {
	struct lane *next; /* by name */
	struct project project;
	bool has_work;
	size_t tasks, calls, threads; /* the runner keeps these */
	size_t width, successes;
	int64_t failures, paused_until, narrowed_at, turn;
};

struct lanes {
	struct lane *first;
	size_t threads;
	int64_t turns;
};

/* Brings the lanes up to date with the queue. */
enum result lanes_refresh(struct lanes *lanes, enum direction direction);

/* The lane that may start a transfer now, or NULL. */
struct lane *lanes_choose(struct lanes *lanes);
bool lanes_have_work(const struct lanes *lanes);

void lane_note_throttled(struct lane *lane);
void lane_note_result(struct lane *lane, enum result result);
void lane_pause(struct lane *lane);

#endif
