#include "store/upkeep/cluster.h"

#include <stdlib.h>

#include "base/text.h"
#include "base/thread.h"
#include "log.h"
#include "metrics.h"
#include "node.h"
#include "settings/settings.h"
#include "store/bucket/announcements.h"
#include "store/bucket/remote.h"
#include "store/disk/present.h"
#include "store/index/facts.h"
#include "store/space/admit.h"

#define LOCK_NAME "cluster"
#define RECORD_EVERY (10 * MINUTES)
#define COMPLAIN_EVERY MINUTES
#define RETRY_AFTER (5 * SECONDS)

/* Times are clock_steady's, of when the work began. They change under the lock. */
static struct shared {
	metric tried_at, heard_at, complained_at;
	metric announced, announce_after; /* the former as removals_made counts */
} * shared;

static struct job_metrics *syncs;
static int64_t started_at;
static atomic_bool is_syncing;

static bool
is_on(void)
{
	return settings.cluster_sync_interval > 0;
}

static void
reset(void *region)
{
	*(struct shared *)region = (struct shared){ .announced = -1 };
}

void
cluster_start(void)
{
	if (!is_on())
		return;
	shared = region_map("cluster", sizeof(*shared), 1, reset);
	syncs = metrics_job("sync");
	started_at = clock_steady();
}

/* R_MISSING if there was nothing to announce. */
static enum result
announce_some(struct removal removals[ANNOUNCED_AT_ONCE])
{
	struct announcement_name name;
	struct db *db = db_read(DB_METADATA);
	size_t count = removals_to_announce(db, removals, ANNOUNCED_AT_ONCE);

	enum result result = db_end(db)
	    ?: count == 0 ? R_MISSING
	                  : announcements_write(&name, removals, count);
	if (result != R_DONE)
		return count > 0 && result == R_MISSING ? R_FAILED : result;
	db = db_write(DB_METADATA, DB_LAZY);
	for (size_t i = 0; i < count; i++)
		removals_set_announced(db, removals[i].id);
	removals_set_read(db, name.text);
	return db_end(db);
}

static enum result
announce(void)
{
	int64_t made = removals_made();

	if (made == shared->announced)
		return R_DONE;

	/* Those that were counted have been committed once the write lock is free. */
	struct removal *removals = xmalloc(ANNOUNCED_AT_ONCE * sizeof(*removals));
	struct db *db = db_write(DB_METADATA, DB_LAZY);
	removals_rewind(db);

	enum result result = db_end(db);
	while (result == R_DONE)
		result = announce_some(removals);
	free(removals);

	/* A pause makes one announcement of many removals. */
	shared->announce_after = clock_steady() +
	    min64(settings.cluster_sync_interval / 4, result == R_MISSING ? SECONDS : RETRY_AFTER);
	if (result != R_MISSING)
		return result;
	shared->announced = made;
	return R_DONE;
}

static void
log_heard(const struct removal *removal)
{
	const struct selection *selection = &removal->selection;

	log_info("heard that %s removed %s%s%s%s", removal->made_by, selection->path,
	    selection->writer[0] != '\0' ? " as written by " : "", selection->writer,
	    selection->since_ns > 0 ? ", the newest only" : "");
}

static enum result
record(const char *name, const struct removal *removals, size_t count)
{
	struct db *db = db_write(DB_METADATA, DB_DURABLE);

	for (size_t i = 0; i < count; i++)
		if (removals_add(db, &removals[i]) && !removals[i].spares_s3)
			log_heard(&removals[i]);
	if (name != NULL)
		removals_set_read(db, name);
	return db_end(db);
}

static enum result
take(const char *name, const struct removal *removals, size_t count)
{
	enum result result;

	WITH_ROOM(result, record(name, removals, count));
	present_void_all();
	if (result == R_DONE)
		metric_add(&syncs->items, (int64_t)count);
	return result;
}

static enum result
read_page(const struct s3_page *page)
{
	char **names = xcalloc(page->count + 1, sizeof(char *));
	struct db *db = db_read(DB_METADATA);
	size_t count = 0;

	for (size_t i = 0; i < page->count; i++)
		if (!removals_has_read(db, page->keys[i]))
			names[count++] = page->keys[i];

	enum result result = db_end(db) ?: announcements_read(names, count, take);
	free(names);
	return result;
}

/* What it has missed may be gone from the bucket, so only what the bucket still has is sound. */
static enum result
drop_own_copies(int64_t away)
{
	struct removal removal = removal_of("", "larder");

	log_warning("this node has not heard the others for %s, so it drops its own copies",
	    phrase_duration(away).text);
	removal.spares_s3 = removal.owes_node = true;
	removal.owes_cluster = false;
	return take(NULL, &removal, 1);
}

static enum result
hear(void)
{
	struct s3_page page = { 0 };
	struct db *db = db_read(DB_METADATA);
	int64_t now = clock_wall(), heard = facts_number(db, FACT_HEARD);
	enum result result = db_end(db);

	/* An announcement is named by its maker's clock, and a listing may be slow to show it. */
	for (bool has_more = true; has_more && result == R_DONE; has_more = page.token.size > 0)
		result =
		    announcements_list(&page, min64(heard, now) - CLOCK_SLACK) ?: read_page(&page);
	s3_page_free(&page);
	if (result == R_DONE && heard != 0 && now - heard > REMOVALS_KEPT - 2 * CLOCK_SLACK)
		result = drop_own_copies(now - heard);
	if (result != R_DONE || (heard <= now && now - heard < RECORD_EVERY))
		return result;
	db = db_write(DB_METADATA, DB_LAZY);
	facts_set_number(db, FACT_HEARD, now);
	return db_end(db);
}

/* With the lock held. */
static enum result
sync_now(void)
{
	int64_t began = clock_steady(), began_wall = clock_wall();
	enum result heard = hear(), result = heard ?: announce();

	if (heard == R_DONE)
		shared->heard_at = began;
	shared->tried_at = began;
	metric_add(&syncs->failures, result != R_DONE);
	syncs->last_run = clock_wall();
	syncs->last_duration = clock_steady() - began;
	if (result == R_DONE) {
		syncs->last_success = began_wall;
	} else if (shared->complained_at == 0 || began - shared->complained_at >= COMPLAIN_EVERY) {
		int64_t last = syncs->last_success;

		shared->complained_at = began;
		log_warning(
		    "cannot sync with the other nodes, and goes on serving; it is %s behind",
		    phrase_duration(last != 0 ? clock_wall() - last : clock_steady() - started_at)
		        .text);
	}
	metric_add(&syncs->runs, 1);
	return result;
}

static bool
is_sync_due(void)
{
	int64_t wait = settings.cluster_sync_interval;

	if (shared->heard_at != shared->tried_at)
		wait = min64(wait, RETRY_AFTER);
	return clock_steady() - shared->tried_at >= wait;
}

static bool
is_announcing_due(void)
{
	return removals_made() != shared->announced && clock_steady() >= shared->announce_after;
}

static void *
work(void *unused)
{
	int lock = lock_take(LOCK_NAME, LOCK_IF_FREE);

	log_context("job", "sync");
	if (lock != -1 && is_sync_due())
		sync_now();
	else if (lock != -1 && is_announcing_due())
		announce();
	lock_release(lock);
	is_syncing = false;
	return NULL;
}

void
cluster_tend(void)
{
	if (is_on() && (is_sync_due() || is_announcing_due()) &&
	    !atomic_exchange(&is_syncing, true) && !thread_start(NULL, work, NULL))
		is_syncing = false;
}

void
cluster_stop(void)
{
	while (is_syncing)
		clock_sleep(1);
}

/* The lock makes every process wait for all the tries: a blip is no reason to serve what is
 * removed. */
void
cluster_catch_up(void)
{
	if (!is_on() || shared->heard_at >= started_at)
		return;

	int lock = lock_take(LOCK_NAME, LOCK_EXCLUSIVE);
	int64_t deadline = clock_steady() + settings.s3_lookup_timeout;
	if (shared->tried_at < started_at)
		for (int try = 1; sync_now() != R_DONE && shared->heard_at < started_at &&
		     remote_pause(try, deadline);)
			try++;
	lock_release(lock);
}

bool
cluster_is_in_sync(void)
{
	return !is_on() ||
	    (shared->heard_at >= started_at &&
	        clock_steady() - shared->heard_at < 2 * settings.cluster_sync_interval + SECONDS);
}

/* Whoever had the lock before may have tried just now. */
enum result
cluster_sync(void)
{
	int64_t began = clock_steady();
	int lock = lock_take(LOCK_NAME, LOCK_EXCLUSIVE);

	if (lock != -1 && !cluster_is_in_sync() && shared->tried_at < began)
		sync_now();
	lock_release(lock);
	return cluster_is_in_sync() || shared->heard_at >= began ? R_DONE : R_BUSY;
}

enum result
cluster_announce(void)
{
	if (!is_on())
		return R_DONE;

	int lock = lock_take(LOCK_NAME, LOCK_EXCLUSIVE);
	int64_t deadline = clock_steady() + settings.s3_lookup_timeout;
	enum result result = R_BUSY;
	for (int try = 1;
	     lock != -1 && (result = announce()) == R_BUSY && remote_pause(try, deadline);)
		try++;
	lock_release(lock);
	return result;
}

enum result
cluster_trim(void)
{
	int64_t oldest = clock_wall() - REMOVALS_KEPT;
	enum result result = is_on() ? announcements_delete_before(oldest) : R_DONE;
	struct db *db = db_write(DB_METADATA, DB_LAZY);

	removals_forget(db, announcements_mark(oldest - CLOCK_SLACK).text);
	return db_end(db) ?: result;
}
