#include "store/space/evict.h"

#include <errno.h>

#include "base/file.h"
#include "base/thread.h"
#include "metrics.h"
#include "s3/s3.h"
#include "store/disk/tree.h"
#include "store/index/facts.h"
#include "store/index/files.h"
#include "store/index/touch.h"

#define ROWS_PER_STEP 512
#define FILES_PER_STEP 64
#define FILES_PER_CLOSER 8

static struct job_metrics *evictions;

void
evict_start(void)
{
	evictions = metrics_job("evict");
}

/*
 * Takes one file off the disk, and returns its descriptor: the blocks are freed when that is
 * closed, which can be slow and is better done without the lock.
 */
static int
evict_file(struct db *db, const struct oldest *oldest, struct eviction *done)
{
	const struct key *key = &oldest->key;
	struct stat file = { 0 };
	int fd;

	enum result result = tree_open_file(key, &fd, &file);
	if (result == R_MISSING) {
		index_drop_file(db, key);
	} else if (result != R_DONE && result != R_FAILED) {
		db_fail(db, result);
	} else if (s3_is_configured() && files_update_row(db, key, fd, oldest->written_ns)) {
		return fd; /* this version is not in S3 yet */
	} else if ((result = files_remove(db, key)) == R_DONE) {
		done->files++;
		done->bytes += file_disk_bytes(&file);
	} else if (errno == EACCES || errno == EPERM) {
		index_drop_file(db, key); /* a file that is not ours must not hold up the rest */
	} else {
		db_fail(db, result);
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

enum result
evict_step(int64_t bytes, struct eviction *done)
{
	struct db *db = db_write(DB_METADATA, DB_LAZY);
	struct eviction step = { 0 };
	struct oldest oldest;
	int fds[FILES_PER_STEP], count = 0, rows = 0;

	for (bool may_evict = facts_match_buckets(db); may_evict && rows < ROWS_PER_STEP &&
	     count < FILES_PER_STEP && step.bytes < bytes && index_find_oldest(db, &oldest);
	     rows++)
		if (!oldest.is_void && !touch_renew(db, DB_METADATA, oldest.key.id))
			fds[count++] = evict_file(db, &oldest, &step);

	enum result result = db_end(db);
	close_all(fds, count);

	metric_add(&evictions->items, step.files);
	metric_add(&evictions->bytes, step.bytes);
	done->files += step.files;
	done->bytes += step.bytes;
	return result == R_DONE && rows == 0 ? R_MISSING : result;
}
