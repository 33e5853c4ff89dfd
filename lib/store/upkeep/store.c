#include "store/upkeep/store.h"

#include "metrics.h"
#include "node.h"
#include "store/bucket/buckets.h"
#include "store/disk/temp.h"
#include "store/disk/tree.h"
#include "store/disk/verified.h"
#include "store/index/facts.h"
#include "store/index/touch.h"
#include "store/index/transfers.h"
#include "store/objects/writer.h"
#include "store/space/evict.h"

#define CHECK_EVERY (2 * SECONDS)

static bool
stop_at_artifact(void *arg, const char *path, const struct key *key)
{
	return key == NULL;
}

/* On an empty disk a new database has nothing to adopt, and nothing to queue for its buckets. */
static void
settle_new_database(void)
{
	struct db *db = db_read(DB_METADATA);
	bool is_new = !facts_is_adopted(db);

	if (db_end(db) != R_DONE || !is_new ||
	    tree_walk(NULL, stop_at_artifact, NULL, &(enum result){ R_DONE }) != R_DONE)
		return;
	db = db_write(DB_METADATA, DB_DURABLE);
	facts_set_adopted(db);
	if (db_end(db) == R_DONE)
		buckets_follow_settings();
}

void
store_open(void)
{
	node_open();
	metrics_open();
	tree_open();
	db_start();
	temp_start();
	writer_start();
	touch_start();
	verified_start();
	transfers_start();
	evict_start();
	settle_new_database();
}

void
store_close(void)
{
	transfers_add_downloads(DB_OPTIONAL);
	for (enum db_name name = 0; name < DB_COUNT; name++)
		touch_flush(name, DB_OPTIONAL);
	db_stop();
}

void
store_tend(void)
{
	static int64_t checked_at;

	transfers_add_downloads(DB_OPTIONAL);
	touch_tend();
	if (clock_steady() - checked_at >= CHECK_EVERY) {
		checked_at = clock_steady();
		store_fault();
		metrics_sample();
	}
}

const char *
store_fault(void)
{
	if (!tree_check())
		return "The storage folder cannot be written to";
	if (db_check(DB_METADATA) != R_DONE)
		return "The metadata database is unusable";
	if (db_check(DB_KEY_VALUE) != R_DONE)
		return "The key-value database is unusable";
	return NULL;
}
