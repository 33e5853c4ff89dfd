/*
 * Publishing sealed files, for all the threads of a process at once:
 *
 *     under the redo log's lock, add the small ones to it, and sync it;
 *     under the write lock, rename and record each, and sync the folders of the large ones;
 *     commit, which need be durable only if there was a large one.
 *
 * So even after a power cut, a name shows a whole file or one that recovery will restore.
 */
#include "store/objects/writer.h"

#include <stdlib.h>

#include "base/file.h"
#include "base/thread.h"
#include "store/disk/redo.h"
#include "store/disk/tree.h"
#include "store/index/facts.h"
#include "store/index/files.h"
#include "store/index/projects.h"
#include "store/index/removals.h"
#include "store/index/transfers.h"
#include "store/objects/flush.h"
#include "store/space/admit.h"
#include "store/space/quota.h"
#include "store/space/refusals.h"

struct submission {
	struct group_member member;
	struct writer *writers;
	size_t count;
	int64_t folders; /* that were made for them */
};

struct batch {
	struct writer **writers;
	size_t count;
	int64_t folders;
};

/* An earlier try gave it its name, and then could not commit. */
static bool
is_moved(const struct writer *writer)
{
	return writer->temp.path[0] == '\0';
}

/* The file that was first stays. A crash may have left it without a row. */
static enum result
keep_first(struct db *db, struct writer *writer)
{
	struct index_entry known;

	index_find(db, &writer->key, &known);
	index_renew(db, &writer->key);
	enum result result =
	    known.on_disk ? R_DONE : files_adopt(db, &writer->key, FROM_CLIENT, NULL);
	return result == R_DONE ? R_EXISTS : result;
}

static enum result
place(struct db *db, struct writer *writer)
{
	const struct key *key = &writer->key;
	enum index_origin origin = writer->mode == PUT_DOWNLOAD ? FROM_S3 : FROM_CLIENT;

	if (writer->mode == PUT_DOWNLOAD &&
	    (!transfers_finish(db, key, writer->ticket) ||
	        index_is_removed_in_s3(db, key, &writer->seal)))
		return R_EXISTS;
	if (is_moved(writer))
		return files_adopt(db, key, origin, &writer->seal) == R_DONE ? R_DONE : R_FULL;
	if (writer->mode != PUT_REPLACE && tree_has_file(key, &(struct stat){ 0 }))
		return keep_first(db, writer);
	if (!writer->is_synced && !writer->is_logged)
		return R_BUSY; /* the file that was first has gone in the meantime */

	/* A removal since it was sealed has not seen it, so it counts as written after that. */
	struct provenance *provenance = &writer->seal.provenance;
	if (origin == FROM_CLIENT && removals_find(db, &(struct version){ key, provenance }, NULL))
		provenance->created_ns = clock_wall_ns();

	int made = temp_move(&writer->temp, key->path);
	if (made == -1)
		return tree_fault("publish", key->path);
	index_count_folders(db, made);
	index_add(db, key, &writer->seal, writer->disk_bytes, origin);
	return R_DONE;
}

static bool
is_accepted(const struct writer *writer)
{
	return writer->result == R_DONE || writer->result == R_EXISTS;
}

/* If its folders cannot be synced, a new file is taken back. An overwrite stays, and is whole. */
static enum result
place_durably(struct db *db, struct writer *writer)
{
	enum result result = place(db, writer);

	if ((result != R_EXISTS && (result != R_DONE || writer->is_logged)) ||
	    tree_sync_parents(writer->key.path))
		return result;

	enum result fault = tree_fault("sync the folder of", writer->key.path);
	if (result == R_DONE && writer->mode != PUT_REPLACE)
		files_remove(db, &writer->key, NULL);
	writer->is_submitted = false;
	return fault;
}

/* Adds the small ones that will be placed. */
static enum result
add_to_log(const struct batch *batch)
{
	struct db *db = db_read(DB_METADATA);

	for (size_t i = 0; i < batch->count; i++) {
		struct writer *writer = batch->writers[i];
		struct project project = key_project(&writer->key);
		int64_t generation = projects_generation(db, &project);

		writer->is_logged = db_ok(db) && !writer->is_synced && !is_moved(writer) &&
		    (writer->mode == PUT_REPLACE ||
		        !tree_has_file(&writer->key, &(struct stat){ 0 }));
		if (writer->is_logged)
			redo_add(&writer->key, &writer->seal, generation,
			    writer->mode == PUT_DOWNLOAD, writer->temp.path);
	}
	return db_end(db);
}

static void
sync_instead(const struct batch *batch)
{
	for (size_t i = 0; i < batch->count; i++) {
		struct writer *writer = batch->writers[i];

		if (writer->is_logged &&
		    !(writer->is_synced = file_sync(tree_dir(), writer->temp.path))) {
			writer->result = tree_fault("sync", writer->temp.path);
			writer->is_submitted = false;
		}
		writer->is_logged = false;
	}
}

/* Lets go of the redo log's lock, which the caller has taken. */
static enum result
publish(const struct batch *batch)
{
	enum result result = tree_is_current() ? add_to_log(batch) : R_BUSY;
	enum db_mode mode = DB_LAZY;

	if (!redo_commit())
		sync_instead(batch);
	for (size_t i = 0; i < batch->count; i++)
		if (!batch->writers[i]->is_logged)
			mode = DB_DURABLE;

	struct db *db = db_write(DB_METADATA, mode);
	int64_t last_record = redo_last_number();
	redo_unlock();

	db_fail(db, result);
	for (size_t i = 0; i < batch->count && db_ok(db); i++)
		if (batch->writers[i]->result == R_DONE)
			batch->writers[i]->result = place_durably(db, batch->writers[i]);
	index_count_folders(db, batch->folders);
	facts_set_redo_applied(db, last_record);
	return db_end(db);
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

		batch.folders += submission->folders;
		for (size_t i = 0; i < submission->count; i++)
			if (submission->writers[i].result == R_DONE)
				batch.writers[batch.count++] = &submission->writers[i];
	}
	return batch;
}

/* What arrives while the lock is awaited goes into this group. */
static struct group_member *
commit(struct group *group)
{
	bool is_locked = redo_lock();
	struct group_member *first = group_collect(group);
	struct batch batch = gather(first);
	enum result result = is_locked ? publish(&batch) : R_BUSY;

	for (size_t i = 0; i < batch.count; i++) {
		struct writer *writer = batch.writers[i];

		if (result != R_DONE && is_accepted(writer))
			writer->result = result;
		if (writer->result == R_DONE)
			temp_count(&writer->temp, 0); /* the index counts it now */
	}
	free(batch.writers);
	flush_tend();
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
			writer->result = refusals_note(SHORTAGE_QUOTA);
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

void
writer_publish(struct writer *writers, size_t count)
{
	static struct group group = { commit, PTHREAD_MUTEX_INITIALIZER };
	struct submission submission = { .writers = writers, .count = count };
	bool has_any = false;

	check_quota(writers, count);
	for (struct writer *writer = writers; writer < writers + count; writer++) {
		has_any |= writer->is_submitted = writer->result == R_DONE;

		/* Making a folder is slow, and needs no lock. One that is pruned meanwhile is made
		 * again. */
		if (writer->is_submitted)
			submission.folders += max64(tree_make_parents(writer->key.path), 0);
	}
	if (has_any)
		group_join(&group, &submission.member);

	for (struct writer *writer = writers; writer < writers + count; writer++) {
		for (int try = 0;
		     writer->result == R_FULL && writer->is_submitted && admit_recover(try);
		     try++) {
			writer->result = R_DONE;
			submission = (struct submission){ .writers = writer, .count = 1 };
			group_join(&group, &submission.member);
		}
	}
}
