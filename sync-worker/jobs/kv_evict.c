/* Keeping key-value entries within their age, and key_value.db within its size. */
#include "job.h"

#include <inttypes.h>

#include "base/text.h"
#include "log.h"
#include "settings/settings.h"
#include "store/objects/entry.h"
#include "store/index/touch.h"

/* Of the budget: eviction starts early, so that the file stays within it while writes go on. */
#define HIGH_PERCENT 90
#define TARGET_PERCENT 75

#define ENTRIES_PER_STEP 1024
#define BYTES_PER_STEP (4 * MiB)

static const int64_t interval = MINUTES;

static bool
is_due(void)
{
	struct db *db = db_read(DB_KEY_VALUE);
	int64_t bytes = entry_bytes(db);

	db_end(db);
	return bytes > settings.key_value_max_db_size / 100 * HIGH_PERCENT;
}

/* Evicts entries last used before `time`, for as long as the data is larger than `floor`. */
static enum result
evict(struct job *job, int64_t time, int64_t floor, int64_t *total)
{
	enum result result = R_DONE;

	for (bool has_more = true; has_more && result == R_DONE; db_give_way()) {
		struct db *db = db_write(DB_KEY_VALUE, DB_LAZY);
		int64_t before = entry_bytes(db), bytes = before, evicted = 0;

		for (int seen = 0;
		     has_more && seen < ENTRIES_PER_STEP && before - bytes < BYTES_PER_STEP;
		     seen++) {
			enum result oldest = bytes > floor ? entry_evict(db, time) : R_MISSING;

			has_more = oldest != R_MISSING;
			evicted += oldest == R_DONE;
			bytes = entry_bytes(db);
		}
		if ((result = db_end(db)) != R_DONE)
			break;
		*total += evicted;
		metric_add(&job->metrics->items, evicted);
		metric_add(&job->metrics->bytes, max64(before - bytes, 0));
		if (job_should_stop())
			result = R_CUT;
	}
	return result;
}

static enum result
run(struct job *job)
{
	int64_t evicted = 0;

	enum result result = touch_flush(DB_KEY_VALUE, DB_LAZY);
	if (result == R_DONE)
		result = touch_rewind(DB_KEY_VALUE);
	if (result == R_DONE)
		result = evict(job, clock_wall() - settings.key_value_retention, 0, &evicted);
	if (result == R_DONE && is_due())
		result = evict(job, INT64_MAX,
		    settings.key_value_max_db_size / 100 * TARGET_PERCENT, &evicted);
	if (result == R_DONE)
		result = db_vacuum(DB_KEY_VALUE);
	if (evicted > 0) {
		db_checkpoint(DB_KEY_VALUE);
		log_info("evicted %" PRId64 " key-value entries; the database takes %s", evicted,
		    phrase_size(db_file_size(DB_KEY_VALUE)).text);
	}
	return result;
}

struct job kv_evict_job = { "kv-evict", run, &interval, is_due };
