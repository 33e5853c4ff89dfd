#include "store/upkeep/store.h"

#include <unistd.h>

#include "log.h"
#include "metrics.h"
#include "node.h"
#include "settings/settings.h"
#include "store/disk/temp.h"
#include "store/disk/tree.h"
#include "store/disk/verified.h"
#include "store/index/removals.h"
#include "store/index/schema.h"
#include "store/index/touch.h"
#include "store/index/transfers.h"
#include "store/objects/flush.h"
#include "store/space/admit.h"
#include "store/space/evict.h"
#include "store/space/quota.h"
#include "store/space/refusals.h"
#include "store/space/space.h"
#include "store/space/startup.h"
#include "store/upkeep/cluster.h"
#include "store/upkeep/identity.h"

#define CHECK_EVERY (2 * SECONDS)

void
store_open(void)
{
	node_open();
	db_configure();
	startup_make_room();
	metrics_open();
	tree_open();
	db_start(space_of_disk(node_dir()).bytes.capacity);
	temp_start();
	flush_start();
	touch_start();
	verified_start();
	transfers_start();
	evict_start();
	admit_start();
	quota_start();
	refusals_start();
	removals_start();
	cluster_start();
}

void
store_close(void)
{
	cluster_stop();
	flush_stop();
	transfers_add_downloads(DB_OPTIONAL);
	for (enum db_name name = 0; name < DB_COUNT; name++)
		touch_flush(name, DB_OPTIONAL);
	db_stop();
}

void
store_prepare_fork(void)
{
	store_close();
	temp_stop();
}

void
store_tend(void)
{
	static int64_t checked_at;

	transfers_add_downloads(DB_OPTIONAL);
	touch_tend();
	flush_tend();
	cluster_tend();
	if (clock_steady() - checked_at >= CHECK_EVERY) {
		checked_at = clock_steady();
		store_fault();
		metrics_sample();
	}
}

static const char *
recover(void)
{
	return flush_recover() == R_DONE
	    ? NULL
	    : "The latest uploads cannot be recovered; the log says why";
}

const char *
store_check_disk(void)
{
	return identity_check_disk(false) ?: recover();
}

const char *
store_check(bool is_pool)
{
	if (db_check(DB_METADATA) != R_DONE)
		return "The metadata database is unusable";
	return identity_check_disk(is_pool) ?: identity_check_buckets(is_pool) ?: recover();
}

const char *
store_check_ahead(void)
{
	bool is_new = access(settings.storage_dir, F_OK) == -1;

	db_configure();
	for (enum db_name name = 0; name < DB_COUNT; name++) {
		int format = schema_format(name);

		if (format > 0 && format < schema_newest_format(name))
			return NULL;
		is_new &= format == -1;
	}
	if (is_new)
		return NULL;
	store_open();

	const char *refusal = identity_problem(true);
	store_close();
	return refusal;
}

const char *
store_fault(void)
{
	static const char *_Atomic logged;
	const char *fault = store_check(true);

	if (fault == NULL && !tree_is_writable())
		fault = "The storage folder cannot be written to";
	if (fault == NULL && db_check(DB_KEY_VALUE) != R_DONE)
		fault = "The key-value database is unusable";
	if (atomic_exchange(&logged, fault) != fault && fault != NULL)
		log_error("%s", fault);
	return fault;
}
