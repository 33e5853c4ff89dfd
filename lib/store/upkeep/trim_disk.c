#include "store/upkeep/trim.h"

#include <inttypes.h>

#include "base/clock.h"
#include "base/text.h"
#include "log.h"
#include "s3/s3.h"
#include "settings/settings.h"
#include "store/bucket/buckets.h"
#include "store/index/touch.h"
#include "store/objects/multipart.h"
#include "store/space/evict.h"
#include "store/space/space.h"

#define COMPLAIN_EVERY (10 * MINUTES)
#define PAUSE_WHEN_STUCK SECONDS

static int64_t paused_until;

static bool
may_complain(int64_t *next)
{
	if (clock_steady() < *next)
		return false;
	*next = clock_steady() + COMPLAIN_EVERY;
	return true;
}

static void
complain(bool is_stuck)
{
	static int64_t next_crowded, next_stuck;
	struct space space = space_measure();

	if (space.is_crowded && may_complain(&next_crowded))
		log_warning(
		    "other data fills the file system of %s: the cache holds %s, and %s are free",
		    settings.storage_dir, phrase_size(space.ours).text,
		    phrase_size(space.available).text);
	if (is_stuck && s3_is_configured() && space.ours > 0 && may_complain(&next_stuck))
		log_warning("the disk is above its target, and what is left is not in S3 yet");
}

/* Eviction needs the right total, and access times that are not in the future. */
static enum result
prepare(void)
{
	int64_t removed = temp_sweep();

	enum result result = buckets_follow_settings();
	if (result == R_DONE)
		result = touch_rewind(DB_METADATA);
	return result == R_DONE ? multipart_sweep(&removed) : result;
}

enum result
trim_disk(progress_fn *go_on)
{
	enum result result = prepare();
	struct space space = space_measure();
	struct eviction done = { 0 };

	/* Counted down rather than measured again: some file systems free blocks only later. */
	int64_t goal = space.used > space.high ? space.used - space.target : 0;
	if (result == R_DONE && goal > 0)
		result = touch_flush(DB_METADATA, DB_LAZY);
	for (; result == R_DONE && done.bytes < goal; db_yield())
		result = go_on(0, 0) ? evict_step(goal - done.bytes, &done) : R_CUT;

	if (done.files > 0)
		log_info(
		    "evicted %" PRId64 " artifacts (%s)", done.files, phrase_size(done.bytes).text);
	complain(result == R_MISSING);
	if (result != R_MISSING)
		return result;
	paused_until = clock_steady() + PAUSE_WHEN_STUCK;
	return R_DONE;
}

bool
trim_disk_is_due(void)
{
	struct space space = space_measure();

	return space.used > space.high && clock_steady() >= paused_until;
}
