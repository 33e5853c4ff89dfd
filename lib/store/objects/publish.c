/*
 * Publishing sealed files, for all the threads of a process at once:
 *
 *     sync the files; lock; rename and record each; sync the folders; commit.
 *
 * So a name never shows less than a whole file, even after a power cut, and a row never promises a
 * name that could still be lost.
 *
 * A sync costs about the same for a few files as for many. So one process publishes at a time,
 * and what arrives while another waits for the publish lock goes into its group.
 */
#include "store/objects/writer.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <stdlib.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "base/file.h"
#include "base/thread.h"
#include "node.h"
#include "store/disk/tree.h"
#include "store/index/files.h"
#include "store/index/transfers.h"
#include "store/space/admit.h"
#include "store/space/quota.h"
#include "store/space/refusals.h"

/*
 * From this many files on, one sync of the file system is cheaper than one of each. But it also
 * writes what other programs left in memory; where that makes it slow, it is avoided for a while.
 */
#define SYNC_ALL_FROM 3
#define SYNC_ALL_SLOW 250
#define SYNC_ALL_PAUSE (10 * SECONDS)

/* This lock only makes groups larger, so publish without it after a time-out. */
#define PUBLISH_LOCK_WAIT 100

struct submission {
	struct group_member member;
	struct writer *writers;
	size_t count;
};

struct batch {
	struct writer **writers;
	size_t count;
};

/* Only the group's leader runs this file's code, so its state needs no lock. */
static int64_t sync_all_paused_until;

static pthread_mutex_t *publish_lock;

static void
reset(void *region)
{
	region_mutex_init(region);
}

void
writer_start(void)
{
	publish_lock = region_map("publishing", sizeof(pthread_mutex_t), 1, reset);
}

static bool
may_sync_all(size_t files)
{
	struct statfs disk;

	if (files < SYNC_ALL_FROM || clock_steady() < sync_all_paused_until ||
	    fstatfs(tree_dir(), &disk) == -1)
		return false;

	/* Elsewhere, as on FUSE, syncfs may promise less than fsync. */
	uint32_t type = (uint32_t)disk.f_type;
	return type == EXT4_SUPER_MAGIC || type == XFS_SUPER_MAGIC || type == BTRFS_SUPER_MAGIC;
}

static enum result
sync_all(size_t files)
{
	int64_t began = clock_steady();
	enum result result = syncfs(tree_dir()) == 0 ? R_DONE : tree_fault("sync", ".");

	if (clock_steady() - began > SYNC_ALL_SLOW + (int64_t)files)
		sync_all_paused_until = clock_steady() + SYNC_ALL_PAUSE;
	return result;
}

/*
 * syncfs tells of a failed write once, perhaps to another process or an earlier batch, and before
 * Linux 5.8 not at all. The file itself remembers, and asking it costs no I/O.
 */
static bool
was_written(const char *path)
{
	int fd = openat(tree_dir(), path, O_RDONLY | O_CLOEXEC);
	bool is_written = fd != -1 && sync_file_range(fd, 0, 0, SYNC_FILE_RANGE_WAIT_BEFORE) == 0;

	file_close(fd);
	return is_written;
}

static void
sync_files(const struct batch *batch)
{
	size_t unsynced = 0;

	for (size_t i = 0; i < batch->count; i++)
		unsynced += !batch->writers[i]->is_synced;

	bool uses_syncfs = may_sync_all(unsynced);
	enum result result = uses_syncfs ? sync_all(unsynced) : R_DONE;
	for (size_t i = 0; i < batch->count; i++) {
		struct writer *writer = batch->writers[i];
		const char *path = writer->temp.path;

		if (writer->is_synced)
			continue;
		if (result != R_DONE)
			writer->result = result;
		else if (!(uses_syncfs ? was_written(path) : file_sync(tree_dir(), path)))
			writer->result = tree_fault("sync", path);
		writer->is_synced = writer->result == R_DONE;
	}
}

/* The file that was first stays. A crash may have left it without a row. */
static enum result
keep_first(struct db *db, struct writer *writer)
{
	struct index_entry known;

	index_find(db, &writer->key, &known);
	index_renew(db, &writer->key);
	enum result result = known.on_disk ? R_DONE : files_adopt(db, &writer->key, FROM_CLIENT);
	return result == R_DONE ? R_EXISTS : result;
}

static enum result
place(struct db *db, struct writer *writer)
{
	const struct key *key = &writer->key;
	struct stat file;

	if (writer->mode == PUT_DOWNLOAD && !transfers_finish(db, key, writer->ticket))
		return R_EXISTS;

	/* An earlier try moved it, and then could not commit. */
	enum index_origin origin = writer->mode == PUT_DOWNLOAD ? FROM_S3 : FROM_CLIENT;
	if (writer->temp.path[0] == '\0')
		return files_adopt(db, key, origin) == R_DONE ? R_DONE : R_FULL;

	if (writer->mode != PUT_REPLACE && tree_has_file(key, &file))
		return keep_first(db, writer);
	if ((writer->folders_made = temp_move(&writer->temp, key->path)) == -1)
		return tree_fault("publish", key->path);
	index_count_folders(db, writer->folders_made);
	index_add(db, key, &writer->seal, writer->disk_bytes, origin);
	return R_DONE;
}

static bool
is_accepted(const struct writer *writer)
{
	return writer->result == R_DONE || writer->result == R_EXISTS;
}

static enum result
sync_folders(const struct batch *batch)
{
	if (may_sync_all(batch->count))
		return sync_all(batch->count);
	for (size_t i = 0; i < batch->count; i++) {
		const struct writer *writer = batch->writers[i];

		/* A download that came too late has no file there, and perhaps no folder. */
		if ((writer->result == R_DONE ||
		        (writer->result == R_EXISTS && writer->mode != PUT_DOWNLOAD)) &&
		    !tree_sync_parents(writer->key.path, writer->folders_made))
			return tree_fault("sync the folder of", writer->key.path);
	}
	return R_DONE;
}

/* An overwrite cannot be taken back, but the file that it leaves is whole. */
static void
unpublish(const struct batch *batch)
{
	for (size_t i = 0; i < batch->count; i++) {
		const struct writer *writer = batch->writers[i];

		if (writer->temp.path[0] == '\0' && writer->mode != PUT_REPLACE)
			unlinkat(tree_dir(), writer->key.path, 0);
	}
}

/* Does all but commit. */
static struct db *
publish(const struct batch *batch)
{
	sync_files(batch);

	struct db *db = db_write(DB_METADATA, DB_DURABLE);
	for (size_t i = 0; i < batch->count && db_ok(db); i++)
		if (batch->writers[i]->result == R_DONE)
			batch->writers[i]->result = place(db, batch->writers[i]);
	if (db_ok(db))
		db_fail(db, sync_folders(batch));
	if (!db_ok(db))
		unpublish(batch);
	return db;
}

/* The writers that are sealed. The caller frees the array. */
static struct batch
gather(const struct group_member *first)
{
	struct batch batch = { 0 };
	size_t room = 0;

	for (const struct group_member *member = first; member != NULL; member = member->next)
		room += ((const struct submission *)member)->count;
	batch.writers = xmalloc(room * sizeof(struct writer *));
	for (const struct group_member *member = first; member != NULL; member = member->next) {
		const struct submission *submission = (const struct submission *)member;

		for (size_t i = 0; i < submission->count; i++)
			if (submission->writers[i].result == R_DONE)
				batch.writers[batch.count++] = &submission->writers[i];
	}
	return batch;
}

static struct group_member *
commit(struct group *group)
{
	bool has_lock = region_lock_within(publish_lock, PUBLISH_LOCK_WAIT);
	struct group_member *first = group_collect(group);
	struct batch batch = gather(first);
	struct db *db = batch.count > 0 ? publish(&batch) : NULL;

	/* The next group can sync its files meanwhile. */
	if (has_lock)
		region_unlock(publish_lock);

	enum result result = db != NULL ? db_end(db) : R_DONE;
	for (size_t i = 0; i < batch.count && result != R_DONE; i++)
		if (is_accepted(batch.writers[i]))
			batch.writers[i]->result = result;
	free(batch.writers);
	return first;
}

static void
check_quota(struct writer *writers, size_t count)
{
	const struct writer *sealed = NULL;
	int64_t bytes = 0;

	for (struct writer *writer = writers; writer < writers + count; writer++) {
		if (writer->result != R_DONE || writer->quota == QUOTA_NONE)
			continue;
		if (bytes + writer->disk_bytes > writer->quota && sealed != NULL) {
			writer->result = refusals_add(SHORTAGE_QUOTA);
			continue;
		}
		bytes += writer->disk_bytes;
		sealed = writer;
	}
	if (sealed == NULL)
		return;

	struct project project = key_project(&sealed->key);
	enum result result = quota_admit(&project, sealed->quota, bytes);
	for (size_t i = 0; i < count; i++)
		writers[i].result = writers[i].result ?: result;
}

/* After a failed sync the bytes may be lost, so only a file that was synced is tried again. */
static bool
may_retry(const struct writer *writer)
{
	return writer->result == R_FULL && writer->is_synced && writer->was_submitted;
}

void
writer_publish(struct writer *writers, size_t count)
{
	static struct group group = { commit, PTHREAD_MUTEX_INITIALIZER };
	struct submission submission = { .writers = writers, .count = count };

	check_quota(writers, count);
	for (size_t i = 0; i < count; i++)
		writers[i].was_submitted = writers[i].result == R_DONE;
	group_join(&group, &submission.member);
	for (size_t i = 0; i < count; i++) {
		for (int try = 0; may_retry(&writers[i]) && admit_recover(try); try++) {
			writers[i].result = R_DONE;
			submission = (struct submission){ .writers = &writers[i], .count = 1 };
			group_join(&group, &submission.member);
		}
	}
}
