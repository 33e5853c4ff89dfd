#include "store/upkeep/lanes.h"

#include <stdlib.h>
#include <string.h>

#include "settings/settings.h"

/* One project leaves this share of S3_CONCURRENCY to the others. */
#define SPARE_SHARE 8

/* A project that has no thread may always have one. */
#define LANE_THREADS_MAX 8
#define THREADS_MAX 16

/* Failures in a row that pause a lane. One that cost retries or a time-out counts for more. */
#define FAILURES_MAX 64
#define FAULT_WEIGHT 4
#define PAUSE_AFTER_REFUSALS SECONDS
#define PAUSE_AFTER_FAULTS (8 * SECONDS)

/* The calls that were under way together are throttled together. */
#define NARROW_EVERY 100

static size_t
full_width(void)
{
	return (size_t)(settings.s3_concurrency - settings.s3_concurrency / SPARE_SHARE);
}

/* Passes the lanes before `name`, which have nothing due, and frees those that are idle. */
static struct lane **
pass_before(struct lane **link, const char *name)
{
	for (struct lane *lane;
	     (lane = *link) != NULL && (name == NULL || strcmp(lane->project.name, name) < 0);) {
		lane->has_work = false;
		if (lane->tasks > 0 || clock_steady() < lane->paused_until) {
			link = &lane->next;
		} else {
			*link = lane->next;
			free(lane);
		}
	}
	return link;
}

enum result
lanes_refresh(struct lanes *lanes, enum direction direction)
{
	struct db *db = db_read(DB_METADATA);
	struct lane **link = &lanes->first;

	for (struct project project = { "" }; transfers_next_project(db, direction, &project);) {
		link = pass_before(link, project.name);
		if (*link == NULL || strcmp((*link)->project.name, project.name) != 0) {
			struct lane *lane = xmalloc(sizeof(*lane));

			*lane = (struct lane){ *link, project, .width = full_width() };
			*link = lane;
		}
		(*link)->has_work = true;
		link = &(*link)->next;
	}
	pass_before(link, NULL);
	return db_end(db);
}

struct lane *
lanes_choose(struct lanes *lanes)
{
	struct lane *best = NULL;
	int64_t now = clock_steady();

	for (struct lane *lane = lanes->first; lane != NULL; lane = lane->next) {
		if (!lane->has_work || lane->tasks >= lane->width || now < lane->paused_until ||
		    lane->threads >= (lanes->threads < THREADS_MAX ? LANE_THREADS_MAX : 1))
			continue;
		if (best == NULL || lane->tasks < best->tasks ||
		    (lane->tasks == best->tasks && lane->turn < best->turn))
			best = lane;
	}
	if (best != NULL)
		best->turn = ++lanes->turns;
	return best;
}

bool
lanes_have_work(const struct lanes *lanes)
{
	const struct lane *lane = lanes->first;

	while (lane != NULL && !lane->has_work)
		lane = lane->next;
	return lane != NULL;
}

void
lane_note_throttled(struct lane *lane)
{
	if (clock_steady() - lane->narrowed_at < NARROW_EVERY)
		return;
	lane->narrowed_at = clock_steady();
	lane->width = (lane->width + 1) / 2;
	lane->successes = 0;
}

void
lane_note_result(struct lane *lane, enum result result)
{
	if (result != R_DONE) {
		lane->failures += result == R_FAILED ? 1 : FAULT_WEIGHT;
		if (lane->failures >= FAILURES_MAX)
			lane->paused_until = clock_steady() +
			    (result == R_FAILED ? PAUSE_AFTER_REFUSALS : PAUSE_AFTER_FAULTS);
		return;
	}
	lane->failures = lane->paused_until = 0;
	if (++lane->successes >= lane->width && lane->width < full_width()) {
		lane->width++;
		lane->successes = 0;
	}
}

void
lane_pause(struct lane *lane)
{
	lane->paused_until = clock_steady() + PAUSE_AFTER_FAULTS;
}
