#include "store/space/evict.h"

#include "base/file.h"
#include "base/thread.h"
#include "metrics.h"
#include "s3/s3.h"
#include "store/disk/tree.h"
#include "store/index/facts.h"
#include "store/index/files.h"
#include "store/index/touch.h"
#include "store/index/transfers.h"

#define ROWS_PER_STEP 512
#define FILES_PER_STEP 64
#define FILES_PER_CLOSER 8

/* With so many, the fault is in the disk and not in the files. */
#define FAILURES_MAX 512

/* For how long a file is kept for its renewal, while uploads may be refused for want of room. */
#define RENEWAL_GRACE (20 * SECONDS)

static struct job_metrics *evictions;

void
evict_start(void)
{
	evictions = metrics_job("evict");
}

/* How long artifacts survive unused tells an operator whether the disk or a quota is too small. */
static void
count_survival(const struct project *project, int64_t accessed_at)
{
	int64_t unused = max64(clock_wall() - accessed_at, 0) / SECONDS;
	struct series *series;

	if (project == NULL) {
		tally_add(&metrics->evicted, 1);
		tally_add(&metrics->evicted_unused, unused);
	} else if ((series = series_next(NULL, project)) != NULL) {
		tally_add(&series->figures[FIGURE_EVICTED], 1);
		tally_add(&series->figures[FIGURE_UNUSED], unused);
	}
}

/*
 * Takes one file off the disk, and returns its descriptor: the blocks are freed when that is
 * closed, which can be slow and is better done without the lock.
 */
static int
evict_file(struct db *db, const struct oldest *oldest, struct eviction *eviction)
{
	const struct key *key = &oldest->key;
	struct stat file = { 0 };
	int fd, folders;

	enum result result = tree_open_file(key, &fd, &file);
	if (result == R_DONE || result == R_FAILED) {
		if (s3_is_configured() && files_update_row(db, key, fd, oldest->written_ns))
			return fd; /* this version is not in S3 yet */
		result = files_remove(db, key, &folders);
	} else if (result == R_MISSING) {
		index_drop_file(db, key);
		return fd;
	} else {
		db_fail(db, result);
		return fd;
	}

	if (result == R_DONE) {
		count_survival(eviction->project, oldest->accessed_at);
		eviction->files++;
		eviction->file_bytes += file_disk_bytes(&file);
		eviction->freed.bytes += file_disk_bytes(&file) + folders * tree_folder_bytes();
		eviction->freed.inodes += 1 + folders;
	} else if (result == R_BUSY) {
		db_fail(db, result);
	} else {
		index_renew(db, key);
		if (eviction->failures++ == 0)
			eviction->first_failed = key->id;
	}
	return fd;
}

struct closing {
	const int *fds;
	_Atomic int left;
};

static void *
close_some(void *arg)
{
	struct closing *closing = arg;

	for (int at; (at = --closing->left) >= 0;)
		file_close(closing->fds[at]);
	return NULL;
}

/* Where freed blocks are discarded, a close waits for the device: let many wait at once. */
static void
close_all(const int *fds, int count)
{
	struct closing closing = { fds, count };
	pthread_t threads[FILES_PER_STEP / FILES_PER_CLOSER];
	int started = 0;

	while (started < count / FILES_PER_CLOSER &&
	    thread_start(&threads[started], close_some, &closing))
		started++;
	close_some(&closing);
	while (started > 0)
		pthread_join(threads[--started], NULL);
}

/* False also once the queue has come round to a file that could not be removed. */
static bool
find_next(struct db *db, const struct eviction *eviction, struct oldest *oldest)
{
	return eviction->failures < FAILURES_MAX &&
	    index_find_oldest(db, eviction->project, oldest) &&
	    (oldest->is_void || oldest->key.id != eviction->first_failed);
}

enum verdict { EVICT, PASS_OVER, STOP };

/*
 * An old object may have expired, so a file that is still in use first has it renewed, and goes to
 * the back of the queue meanwhile. A file that is cold would be left to expire anyway.
 */
static enum verdict
judge(struct db *db, const struct oldest *oldest)
{
	if (oldest->is_void || touch_renew(db, DB_METADATA, oldest->key.id))
		return PASS_OVER;
	if (!s3_is_configured() || !index_is_old(oldest->stored_at) ||
	    index_is_old(oldest->accessed_at))
		return EVICT;

	transfers_renew_if_old(db, oldest->key.id);
	int64_t queued_at = transfers_renewal_queued_at(db, oldest->key.id), now = clock_wall();
	if (queued_at > now || now - queued_at >= RENEWAL_GRACE)
		return EVICT;
	if (oldest->accessed_at >= queued_at)
		return STOP;
	index_renew(db, &oldest->key);
	return PASS_OVER;
}

/* With the lock held. Another process may have evicted for the same reason meanwhile. */
static struct room
still_wanted(struct room goal, struct room measured)
{
	struct room now = space_stored(space_measure());

	return (struct room){ goal.bytes - max64(measured.bytes - now.bytes, 0),
		goal.inodes - max64(measured.inodes - now.inodes, 0) };
}

enum result
evict_step(struct eviction *eviction, struct room goal)
{
	struct db *db = db_write(DB_METADATA, DB_LAZY);
	struct eviction before = *eviction;
	struct oldest oldest;
	int fds[FILES_PER_STEP], count = 0, rows = 0;

	if (room_is_any(eviction->measured) &&
	    !room_is_any(goal = still_wanted(goal, eviction->measured)))
		return db_end(db);
	for (bool is_wanted = facts_match_buckets(db); is_wanted && rows < ROWS_PER_STEP &&
	     count < FILES_PER_STEP && find_next(db, eviction, &oldest);
	     rows++) {
		enum verdict verdict = judge(db, &oldest);

		if (verdict == STOP)
			break;
		if (verdict == EVICT)
			fds[count++] = evict_file(db, &oldest, eviction);
		is_wanted = eviction->freed.bytes - before.freed.bytes < goal.bytes ||
		    eviction->freed.inodes - before.freed.inodes < goal.inodes;
	}

	enum result result = db_end(db);
	close_all(fds, count);
	metric_add(&evictions->items, eviction->files - before.files);
	metric_add(&evictions->bytes, eviction->file_bytes - before.file_bytes);
	if (eviction->files == before.files)
		db_yield(); /* there may be many more to renew */

	/* On a full disk the commit can fail, but the files are gone, so there is room now. */
	if (result == R_FULL && eviction->files > before.files)
		return R_DONE;
	return result == R_DONE && rows == 0 ? R_MISSING : result;
}
