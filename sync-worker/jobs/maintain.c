/* Tidying the databases. */
#include "job.h"

#include "store/objects/entry.h"
#include "store/index/index.h"
#include "store/index/touch.h"

#define ROWS_PER_STEP 512

static const int64_t interval = HOURS;

/* Forgets artifacts that left the disk long ago, but for those whose loss an entry must hear of. */
static enum result
forget(struct job *job)
{
	int64_t ids[ROWS_PER_STEP], after = 0;
	enum result result = R_DONE;

	while (after != INT64_MAX && result == R_DONE) {
		struct db *db = db_read(DB_METADATA);
		size_t count = index_next_forgettable(db, &after, ids, ROWS_PER_STEP);

		if (job_should_stop())
			db_fail(db, R_CUT);
		if ((result = db_end(db)) != R_DONE || count == 0)
			continue;

		db = db_write(DB_METADATA, DB_LAZY);
		struct db *entries = db_read(DB_KEY_VALUE);
		for (size_t i = 0; i < count; i++)
			if (!entry_names_blob(entries, ids[i]))
				metric_add(&job->metrics->items, index_forget(db, ids[i]));
		db_fail(db, db_end(entries));
		result = db_end(db);
		db_give_way();
	}
	return result;
}

/* So that eviction has few to renew, and the uses of what has gone are dropped. */
static enum result
renew_all(enum db_name name)
{
	enum result result = touch_flush(name, DB_LAZY);

	for (int64_t after = 0; after != INT64_MAX && result == R_DONE; db_give_way())
		result = job_should_stop() ? R_CUT : touch_renew_some(name, &after);
	return result;
}

static enum result
run(struct job *job)
{
	enum result result = forget(job);

	for (enum db_name name = 0; name < DB_COUNT && result == R_DONE; name++) {
		if ((result = renew_all(name)) == R_DONE)
			result = db_vacuum(name);
		db_checkpoint(name);
	}
	return result;
}

struct job maintain_job = { "maintain", run, &interval, .is_costly = true };
