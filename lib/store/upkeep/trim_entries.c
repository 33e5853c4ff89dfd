#include "store/upkeep/trim.h"

#include <inttypes.h>

#include "base/clock.h"
#include "base/text.h"
#include "log.h"
#include "settings/settings.h"
#include "store/index/entries.h"
#include "store/index/touch.h"

/* Of the budget: eviction starts early, so that the file stays within it while writes go on. */
#define HIGH_PERCENT 90
#define TARGET_PERCENT 75

#define ENTRIES_PER_STEP 1024
#define BYTES_PER_STEP (4 * MiB)

bool
trim_entries_is_due(void)
{
	struct db *db = db_read(DB_KEY_VALUE);
	int64_t bytes = entries_bytes(db);

	db_end(db);
	return bytes > settings.key_value_max_db_size / 100 * HIGH_PERCENT;
}

/* Evicts entries last used before `time`, for as long as the data is larger than `floor`. */
static enum result
evict(progress_fn *go_on, int64_t time, int64_t floor, int64_t *total)
{
	enum result result = R_DONE;

	for (bool has_more = true; has_more && result == R_DONE; db_yield()) {
		struct db *db = db_write(DB_KEY_VALUE, DB_LAZY);
		int64_t before = entries_bytes(db), bytes = before, evicted = 0;

		for (int seen = 0;
		     has_more && seen < ENTRIES_PER_STEP && before - bytes < BYTES_PER_STEP;
		     seen++) {
			int64_t id = bytes > floor ? entries_find_oldest(db, time) : 0;

			if ((has_more = id != 0) && !touch_renew(db, DB_KEY_VALUE, id)) {
				entries_delete(db, id);
				evicted++;
				bytes = entries_bytes(db);
			}
		}
		if ((result = db_end(db)) != R_DONE)
			break;
		*total += evicted;
		if (!go_on(evicted, max64(before - bytes, 0)))
			result = R_CUT;
	}
	return result;
}

enum result
trim_entries(progress_fn *go_on)
{
	int64_t evicted = 0;

	enum result result = touch_flush(DB_KEY_VALUE, DB_LAZY);
	if (result == R_DONE)
		result = touch_rewind(DB_KEY_VALUE);
	if (result == R_DONE)
		result = evict(go_on, clock_wall() - settings.key_value_retention, 0, &evicted);
	if (result == R_DONE && trim_entries_is_due())
		result = evict(go_on, INT64_MAX,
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
