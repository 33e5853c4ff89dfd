#include "store/space/space.h"

#include <errno.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "base/file.h"
#include "base/text.h"
#include "base/thread.h"
#include "log.h"
#include "metrics.h"
#include "node.h"
#include "s3/s3.h"
#include "settings/settings.h"
#include "store/index/index.h"
#include "store/disk/temp.h"
#include "store/index/touch.h"
#include "store/disk/tree.h"

#define ROWS_PER_STEP 512
#define FILES_PER_STEP 64
#define FILES_PER_CLOSER 8

/* Left free on the file system, for the databases that may share it. */
#define HEADROOM_MAX (64 * MiB)

static metric *stored_bytes;
static struct job_metrics *evictions;

void
space_start(void)
{
	stored_bytes = region_map("space", sizeof(*stored_bytes), 1, NULL);
	evictions = metrics_job("evict");

	struct db *db = db_read(DB_METADATA);
	space_recount(db);
	db_end(db);
}

void
space_recount(struct db *db)
{
	int64_t bytes = db_number(db,
	    "SELECT (SELECT total(disk_bytes) FROM projects) + (SELECT total(size) FROM multipart_parts)");

	if (db_ok(db))
		*stored_bytes = bytes;
}

static void
set_marks(struct space *space)
{
	double capacity = (double)space->capacity;

	space->high = (int64_t)(capacity * settings.disk_high_watermark_percent / 100);
	space->target = (int64_t)(capacity * settings.disk_target_percent / 100);
}

struct space
space_of_disk(int fd)
{
	struct space space = { .available = INT64_MAX / 2 };
	struct statvfs disk;

	/* As df has it: blocks that only root may take are no part of the capacity. */
	if (fstatvfs(fd, &disk) == 0 && disk.f_blocks > 0) {
		space.used = (int64_t)((disk.f_blocks - disk.f_bfree) * disk.f_frsize);
		space.available = (int64_t)(disk.f_bavail * disk.f_frsize);
	}
	space.capacity = space.used + space.available;
	set_marks(&space);
	return space;
}

struct space
space_measure(void)
{
	struct space space = space_of_disk(tree_dir());

	space.ours = *stored_bytes + temp_bytes();
	space.is_crowded = space.used - space.ours > space.target;
	if (settings.storage_max_size > 0) {
		space.capacity = settings.storage_max_size;
		space.used = space.ours;
		set_marks(&space);
		space.is_crowded = space.ours + space.available < space.high;
	}
	return space;
}

/* By how much `bytes` do not fit. */
static int64_t
shortfall(const struct space *space, int64_t bytes)
{
	int64_t headroom = min64(space->capacity / 50, HEADROOM_MAX);

	return max64(bytes + headroom - space->available, space->used - space->capacity);
}

enum result
space_make_room(int64_t bytes)
{
	struct space space = space_measure();
	struct eviction done = { 0 };
	int64_t lacking = shortfall(&space, bytes);
	enum result result = R_DONE;

	if (lacking <= 0)
		return R_DONE;

	/* An upload that cannot fit even in an empty cache must not empty it. */
	touch_flush(DB_METADATA, DB_OPTIONAL);
	while (lacking > 0 && lacking <= *stored_bytes && result == R_DONE) {
		int64_t files = done.files;

		result = space_evict(lacking, &done);
		if (done.files == files)
			db_give_way(); /* there may be many more to renew */
		space = space_measure();
		lacking = shortfall(&space, bytes);
	}
	if (lacking <= 0)
		return R_DONE; /* also if another was quicker to evict */
	if (result != R_DONE && result != R_MISSING)
		return result;
	log_error("the disk is full: %s more are needed, and nothing more may be evicted",
	    phrase_size(lacking).text);
	return R_FULL;
}

/*
 * Takes one file off the disk, and returns its descriptor: the blocks are freed when that is
 * closed, which can be slow and is better done without the lock.
 */
static int
evict_file(struct db *db, const struct key *key, int64_t written_ns, struct eviction *done)
{
	struct stat file;
	struct seal seal;
	int fd;

	enum result result = tree_open_file(key, &fd, &file);
	if (result == R_MISSING) {
		index_drop_file(db, key);
	} else if (result != R_DONE && result != R_FAILED) {
		db_fail(db, result);
	} else if (result == R_DONE && s3_is_configured() && seal_read(&seal, fd, &file) &&
	    seal.written_ns != written_ns) {
		/* A crash came between an overwrite and its commit: S3 has the older version. */
		index_add(db, key, &seal, file_disk_bytes(&file), FROM_CLIENT);
	} else if (unlinkat(tree_dir(), key->path, 0) == 0) {
		index_drop_file(db, key);
		tree_prune(key->path);
		done->files++;
		done->bytes += result == R_DONE ? file_disk_bytes(&file) : 0;
	} else if (errno == EACCES || errno == EPERM) {
		/* One file that is not ours to remove must not hold up the rest. */
		tree_fault("evict", key->path);
		index_drop_file(db, key);
	} else {
		db_fail(db, tree_fault("evict", key->path));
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
space_evict(int64_t bytes, struct eviction *done)
{
	struct db *db = db_write(DB_METADATA, DB_LAZY);
	struct eviction step = { 0 };
	int fds[FILES_PER_STEP], count = 0, rows = 0;
	bool may_evict = index_fits_buckets(db);

	for (; may_evict && rows < ROWS_PER_STEP && count < FILES_PER_STEP && step.bytes < bytes;
	     rows++) {
		sqlite3_stmt *row = db_query(db,
		    "SELECT a.id, a.key, a.written_ns, a.generation = p.generation"
		    " FROM cache_artifacts a CROSS JOIN projects p ON p.id = a.project_id"
		    " WHERE a.on_disk AND a.in_s3 = ?1 ORDER BY a.accessed_at LIMIT 1",
		    INT(s3_is_configured()));
		struct key key;

		if (!db_row(db, row))
			break;

		int64_t id = sqlite3_column_int64(row, 0),
		        written_ns = sqlite3_column_int64(row, 2);
		bool is_live = sqlite3_column_int(row, 3) && key_parse(&key, db_text(row, 1));
		sqlite3_reset(row);
		if (!is_live)
			db_run(db, "DELETE FROM cache_artifacts WHERE id = ?1", INT(id));
		else if (!touch_renew(db, DB_METADATA, id))
			fds[count++] = evict_file(db, &key, written_ns, &step);
	}

	space_recount(db);
	enum result result = db_end(db);
	close_all(fds, count);

	metric_add(&evictions->items, step.files);
	metric_add(&evictions->bytes, step.bytes);
	done->files += step.files;
	done->bytes += step.bytes;
	return result == R_DONE && rows == 0 ? R_MISSING : result;
}
