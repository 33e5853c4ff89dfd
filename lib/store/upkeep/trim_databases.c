#include "store/upkeep/trim.h"

#include "store/index/entries.h"
#include "store/index/index.h"
#include "store/index/touch.h"
#include "store/upkeep/cluster.h"
#include "store/upkeep/sizes.h"

#define ROWS_PER_STEP 512

/* A row stays for as long as an entry names it: that is how the entry is known to be a miss. */
static enum result
forget(progress_fn *go_on)
{
	int64_t ids[ROWS_PER_STEP], after = 0;
	enum result result = R_DONE;

	while (after != INT64_MAX && result == R_DONE) {
		struct db *db = db_read(DB_METADATA);
		size_t count = index_next_forgettable(db, &after, ids, ROWS_PER_STEP);

		if (!go_on(0, 0))
			db_fail(db, R_CUT);
		if ((result = db_end(db)) != R_DONE || count == 0)
			continue;

		db = db_write(DB_METADATA, DB_LAZY);
		struct db *entries = db_read(DB_KEY_VALUE);
		for (size_t i = 0; i < count; i++)
			if (!entries_name_blob(entries, ids[i]))
				go_on(index_forget(db, ids[i]), 0);
		db_fail(db, db_end(entries));
		result = db_end(db);
		db_yield();
	}
	return result;
}

/* Moves access times into their rows, which spares eviction that work, and drops those of no row.
 */
static enum result
renew_all(enum db_name name, progress_fn *go_on)
{
	enum result result = touch_flush(name, DB_LAZY);

	for (int64_t after = 0; after != INT64_MAX && result == R_DONE; db_yield())
		result = go_on(0, 0) ? touch_renew_some(name, &after) : R_CUT;
	return result;
}

enum result
trim_databases(progress_fn *go_on)
{
	enum result result = forget(go_on);

	for (enum db_name name = 0; name < DB_COUNT && result == R_DONE; name++) {
		if ((result = renew_all(name, go_on)) == R_DONE)
			result = db_vacuum(name);
		db_checkpoint(name);
	}
	return result ?: sizes_count(go_on) ?: cluster_trim();
}
