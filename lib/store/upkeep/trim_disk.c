#include "store/upkeep/trim.h"

#include <inttypes.h>

#include "base/clock.h"
#include "base/text.h"
#include "log.h"
#include "s3/s3.h"
#include "settings/settings.h"
#include "store/bucket/buckets.h"
#include "store/index/projects.h"
#include "store/index/touch.h"
#include "store/objects/flush.h"
#include "store/space/evict.h"
#include "store/space/quota.h"
#include "store/space/reclaim.h"

#define COMPLAIN_EVERY (10 * MINUTES)
#define QUOTA_CHECK_EVERY (30 * SECONDS)
#define PAUSE_WHEN_STUCK SECONDS

static int64_t paused_until;

static bool
is_time(int64_t *next, int64_t interval)
{
	if (clock_steady() < *next)
		return false;
	*next = clock_steady() + interval;
	return true;
}

static void
complain(bool is_stuck)
{
	static int64_t next_crowded, next_stuck;
	struct space space = space_measure();

	if ((space.bytes.is_crowded || space.inodes.is_crowded) &&
	    is_time(&next_crowded, COMPLAIN_EVERY))
		log_warning(
		    "other data fills the file system of %s: the cache holds %s, and %s%s are free",
		    settings.storage_dir, phrase_size(space.bytes.stored).text,
		    phrase_size(max64(space.bytes.available, 0)).text,
		    space.inodes.is_crowded ? " but few inodes" : "");
	if (is_stuck && s3_is_configured() && db_totals().artifacts > 0 &&
	    is_time(&next_stuck, COMPLAIN_EVERY))
		log_warning("the disk is above its target, and what is left is not in S3 yet");
}

enum result
trim_project(const struct project *project, progress_fn *go_on, int64_t *bytes)
{
	enum result result = buckets_follow_settings() ?: quota_trim(project, go_on);

	*bytes = projects_disk_bytes(project);
	return result;
}

static enum result
trim_projects(progress_fn *go_on)
{
	struct project project = { "" };
	enum result result = R_DONE;

	while ((result == R_DONE || result == R_MISSING) && projects_next(&project))
		result = quota_trim(&project, go_on);
	return result == R_MISSING ? R_DONE : result;
}

/* What is left of `goal`. It is counted down too: some file systems free blocks only later. */
static struct room
remaining(struct room goal, struct eviction *eviction)
{
	struct space space = space_measure();
	struct room above = space_above_target(&space);

	eviction->measured = space_stored(space);
	return (struct room){ min64(goal.bytes - eviction->freed.bytes, above.bytes),
		min64(goal.inodes - eviction->freed.inodes, above.inodes) };
}

enum result
trim_disk(progress_fn *go_on)
{
	static int64_t next_quota_check;
	struct eviction eviction = { 0 };
	struct space space = space_measure();

	flush_tend(); /* in case the pool has died */
	reclaim_leftovers();
	while (room_is_any(space_excess(&space)) && go_on(0, 0) && reclaim_trash() > 0)
		space = space_measure();

	enum result result = buckets_follow_settings() ?: touch_rewind(DB_METADATA);
	if (result == R_DONE && is_time(&next_quota_check, QUOTA_CHECK_EVERY))
		result = trim_projects(go_on);

	space = space_measure();
	struct room goal = space_excess(&space), left;
	if (result == R_DONE && room_is_any(goal))
		result = touch_flush(DB_METADATA, DB_LAZY);
	for (; result == R_DONE && room_is_any(left = remaining(goal, &eviction)); db_yield())
		result = go_on(0, 0) ? evict_step(&eviction, left) : R_CUT;

	if (eviction.files > 0)
		log_info("evicted %" PRId64 " artifacts (%s)", eviction.files,
		    phrase_size(eviction.file_bytes).text);
	complain(result == R_MISSING && eviction.failures == 0);
	if (result != R_MISSING)
		return result;
	paused_until = clock_steady() + PAUSE_WHEN_STUCK;
	return eviction.failures == 0 ? R_DONE : R_FAILED;
}

bool
trim_disk_is_due(void)
{
	struct space space = space_measure();

	return room_is_any(space_excess(&space)) && clock_steady() >= paused_until;
}
