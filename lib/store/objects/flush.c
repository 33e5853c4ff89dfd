#include "store/objects/flush.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <linux/magic.h>
#include <stdlib.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "base/file.h"
#include "base/thread.h"
#include "log.h"
#include "metrics.h"
#include "node.h"
#include "store/disk/redo.h"
#include "store/disk/tree.h"
#include "store/index/facts.h"
#include "store/index/files.h"
#include "store/index/removals.h"
#include "store/space/admit.h"
#include "store/space/space.h"

/* Each of the two segments takes no more than this, nor more than 0.5% of its file system. */
#define SEGMENT_MAX (32 * MiB)
#define PAUSE_AFTER_FAULT SECONDS

static atomic_bool *is_recovered;

/* Of this process. */
static atomic_bool is_tending, is_flushing;
static metric paused_until;

static void
reset(void *region)
{
	*(atomic_bool *)region = false;
}

void
flush_start(void)
{
	is_recovered = region_map("recovered", sizeof(*is_recovered), 1, reset);
	redo_start(min64(SEGMENT_MAX, space_of_disk(node_dir()).bytes.capacity / 200));
}

static enum result
write_again(struct temp *temp, const struct seal *seal, const void *body)
{
	enum result result = admit_create(temp);

	if (result == R_DONE)
		WITH_ROOM(result,
		    temp_append(temp, body, (size_t)seal->size) ? R_DONE
		                                                : tree_fault("write", temp->path));
	if (result == R_DONE &&
	    (!file_set_mtime(temp->fd, seal->written_ns) || !seal_write(temp->fd, seal)))
		result = tree_fault("seal", temp->path);
	return result;
}

/* A file that has lost its seal with its bytes would be taken for another program's, and served. */
static void
remove_if_unsealed(struct db *db, const struct key *key)
{
	struct stat file;
	struct seal seal;
	int fd;

	if (tree_open_file(key, &fd, &file) == R_DONE && !seal_read(&seal, fd, &file))
		files_remove(db, key, NULL);
	file_close(fd);
}

/* Did it take an older file's place, and then fail to commit? */
static bool
is_half_applied(const struct redo_record *record, const struct index_entry *known)
{
	struct stat file;

	return known->on_disk && known->seal.written_ns < record->seal.written_ns &&
	    tree_has_file(&record->key, &file) && !seal_fits(&known->seal, &file);
}

/*
 * Did the index lose this upload? It then lost all that came later too. But a record whose writer
 * was killed was never applied, and must not undo a later delete. A download is just made again.
 */
static bool
is_lost(struct db *db, const struct redo_record *record, const struct index_entry *known)
{
	if (record->is_download || record->generation != known->generation ||
	    removals_find(db, &(struct version){ &record->key, &record->seal.provenance }, NULL))
		return false;
	return record->number > facts_redo_applied(db)
	    ? known->seal.has_sum || known->seal.written_ns < record->seal.written_ns
	    : is_half_applied(record, known);
}

/* Puts the file back, unless it has since been replaced, deleted, cleaned or evicted. */
static enum result
restore(const struct redo_record *record, const void *body)
{
	const struct key *key = &record->key;
	struct index_entry known;
	struct temp temp;
	struct stat file = { 0 };

	enum result result = write_again(&temp, &record->seal, body);
	struct db *db = db_write(DB_METADATA, DB_LAZY);
	index_find(db, key, &known);

	bool is_current = known.on_disk && known.seal.written_ns == record->seal.written_ns;
	if (is_current || is_lost(db, record, &known)) {
		db_fail(db, result);

		int made = db_ok(db) ? temp_move(&temp, key->path) : 0;
		if (db_ok(db) && (made == -1 || fstat(temp.fd, &file) == -1))
			db_fail(db, tree_fault("restore", key->path));
		if (db_ok(db) && !is_current) {
			index_count_folders(db, made);
			index_add(db, key, &record->seal, file_disk_bytes(&file), FROM_CLIENT);
		}
	} else if (db_ok(db) && !known.on_disk) {
		remove_if_unsealed(db, key);
	}
	facts_set_redo_applied(db, max64(facts_redo_applied(db), record->number));
	temp_free(&temp);
	return db_end(db);
}

static enum result
restore_segment(int segment, int64_t *count)
{
	struct redo_reader reader = { segment };
	void *body = xmalloc(REDO_BODY_MAX);
	enum result result = R_DONE;

	for (; result == R_DONE && redo_read(&reader, body); ++*count)
		WITH_ROOM(result, restore(&reader.record, body));
	free(body);
	return reader.has_failed ? R_FAILED : result;
}

/* Elsewhere, as on FUSE, syncfs may promise less than fsync. */
static bool
may_use_syncfs(void)
{
	struct statfs disk;
	uint32_t type = fstatfs(tree_dir(), &disk) == 0 ? (uint32_t)disk.f_type : 0;

	return type == EXT4_SUPER_MAGIC || type == XFS_SUPER_MAGIC || type == BTRFS_SUPER_MAGIC;
}

/*
 * syncfs tells of a failed write once, perhaps to another process, and before Linux 5.8 not at all.
 * The file itself remembers, and asking it costs no I/O.
 */
static bool
sync_file(const struct key *key, bool had_syncfs)
{
	int fd = openat(tree_dir(), key->path, O_RDONLY | O_CLOEXEC);
	bool is_synced = fd == -1 ? errno == ENOENT
	    : had_syncfs          ? sync_file_range(fd, 0, 0, SYNC_FILE_RANGE_WAIT_BEFORE) == 0
	                          : fsync(fd) == 0;

	file_close(fd);
	return is_synced && (had_syncfs || tree_sync_parents(key->path));
}

static enum result
sync_files(int segment)
{
	struct redo_reader reader = { segment };
	bool had_syncfs = may_use_syncfs();

	if (had_syncfs && syncfs(tree_dir()) == -1)
		return tree_fault("sync", ".");
	while (redo_read(&reader, NULL))
		if (!sync_file(&reader.record.key, had_syncfs))
			return tree_fault("sync", reader.record.key.path);
	return reader.has_failed ? R_FAILED : R_DONE;
}

/* Any durable commit makes the earlier ones durable. */
static enum result
sync_index(void)
{
	if (!redo_lock())
		return R_BUSY;

	struct db *db = db_write(DB_METADATA, DB_DURABLE);
	if (db_ok(db))
		redo_skip_number(facts_redo_applied(db));
	facts_set_redo_applied(db, redo_last_number());
	redo_unlock();
	return db_end(db);
}

/* After a failed write the kernel may drop a file's bytes, so they are written again. */
static enum result
flush_segment(int segment)
{
	enum result result = sync_files(segment);

	if (result != R_DONE)
		result = restore_segment(segment, &(int64_t){ 0 }) ?: sync_files(segment);
	return result ?: sync_index() ?: redo_clear(segment);
}

/* With both locks held, the file of every record has been given its name. */
static enum result
switch_segments(int *segment)
{
	if (!redo_lock())
		return R_BUSY;

	struct db *db = db_write(DB_METADATA, DB_LAZY);
	if (db_ok(db))
		*segment = redo_switch();
	redo_unlock();
	return db_end(db);
}

static enum result
flush(enum lock_mode mode)
{
	int lock = lock_take("flush", mode), segment = 0;

	if (lock == -1)
		return R_EXISTS; /* another process is at it */

	enum result result = switch_segments(&segment) ?: flush_segment(segment);
	lock_release(lock);
	return result;
}

static void *
flush_in_background(void *arg)
{
	enum result result = flush(LOCK_IF_FREE);

	paused_until = clock_steady() +
	    (result == R_DONE            ? 0
	            : result == R_EXISTS ? 50
	                                 : PAUSE_AFTER_FAULT);
	is_flushing = false;
	return NULL;
}

void
flush_tend(void)
{
	is_tending = true;
	if (redo_is_due() && clock_steady() >= paused_until &&
	    !atomic_exchange(&is_flushing, true) && !thread_start(NULL, flush_in_background, NULL))
		is_flushing = false;
}

void
flush_stop(void)
{
	while (is_flushing)
		clock_sleep(1);
	for (int segments = 0; segments < 2 && is_tending && !redo_is_empty(); segments++)
		flush(LOCK_EXCLUSIVE);
}

static enum result
recover(void)
{
	int older = redo_older_segment();
	int64_t count = 0;

	enum result result = restore_segment(older, &count) ?: restore_segment(!older, &count);
	if (result == R_DONE && count > 0) {
		log_info("wrote %" PRId64 " uploads again from the redo log", count);
		result = flush_segment(older) ?: flush_segment(!older);
	}

	/* The clock is for records that the index has never heard of. */
	struct db *db = db_read(DB_METADATA);
	redo_skip_number(max64(facts_redo_applied(db), clock_wall_ns()));

	/* Those are misses then, which is better than a cache that does not start. */
	if (result == R_FULL)
		log_error("there is no room to recover the last uploads");
	db_fail(db, result == R_FULL ? R_DONE : result);
	return db_end(db);
}

enum result
flush_recover(void)
{
	if (*is_recovered)
		return R_DONE;

	int lock = lock_take("flush", LOCK_EXCLUSIVE);
	enum result result = lock == -1 ? R_BUSY : *is_recovered ? R_DONE : recover();
	if (result == R_DONE)
		*is_recovered = true;
	lock_release(lock);
	return result;
}
