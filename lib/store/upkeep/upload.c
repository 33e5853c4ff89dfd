#include "store/upkeep/transfer.h"

#include "settings/settings.h"
#include "store/bucket/buckets.h"
#include "store/objects/artifact.h"
#include "store/objects/entry.h"
#include "store/space/quota.h"
#include "store/space/space.h"
#include "store/upkeep/cluster.h"
#include "store/upkeep/runner.h"

/* More than this is hashed on a thread. It is below the least S3_PART_SIZE. */
#define QUICK_FILE_MAX (4 * MiB)

/* Until a run leaves nothing postponed, the queue is watched rather than left for the interval. */
static bool has_backlog;

static enum result
note_stored(struct task *task, enum result result)
{
	task->is_in_s3 = result == R_DONE;
	task->object.stored_at = clock_wall();
	return result;
}

static enum result
after_put(struct task *task)
{
	return note_stored(task, remote_write_outcome(&task->call, &task->transfer.key));
}

static enum result
put(struct task *task)
{
	const struct key *key = &task->transfer.key;
	struct http_body body = { task->body.data, task->fd, 0, task->seal.size };

	task->bytes = body.size;
	if (body.data == NULL && body.size > settings.s3_part_size)
		return note_stored(task, remote_write_in_parts(key, &task->seal, body));
	http_free(&task->call);
	remote_prepare_write(&task->call, key, &task->seal, body);
	return task_call(task, after_put);
}

static enum result
delete_object(struct task *task)
{
	return remote_delete(&task->transfer.key);
}

static enum result
head(struct task *task, step_fn *next)
{
	http_free(&task->call);
	task->call.timeout = settings.s3_stall_timeout;
	remote_prepare_find(&task->call, &task->transfer.key, 0);
	return task_call(task, next);
}

static enum result
read_head(struct task *task, struct seal *there)
{
	return remote_read_reply(&task->call, &task->transfer.key, there, &task->object);
}

/* Another node may have written the key since. */
static enum result
delete_unless_newer(struct task *task)
{
	struct seal there;
	enum result result = read_head(task, &there);

	if (result == R_BUSY || result == R_TIMEOUT)
		return result;
	return result == R_MISSING ||
	        (result == R_DONE && there.provenance.created_ns > task->known.seal.written_ns)
	    ? R_DONE
	    : task_thread(task, delete_object);
}

/* Deleted, or lost before it was sent: either way an older version must not come back. */
static enum result
send_nothing(struct task *task)
{
	if (task->transfer.is_adopted)
		return R_DONE;
	return settings.cluster_sync_interval > 0 ? head(task, delete_unless_newer)
	                                          : task_thread(task, delete_object);
}

/* An adopted file may have come from this very bucket. */
static enum result
put_unless_there(struct task *task)
{
	struct seal there;
	enum result result = read_head(task, &there);

	if (result == R_BUSY || result == R_TIMEOUT)
		return result;
	task->is_in_s3 = result == R_DONE && there.size == task->seal.size &&
	    (!there.has_sum || sha256_equal(there.sum, task->seal.sum));
	if (!task->is_in_s3)
		return put(task);
	task->seal.provenance = there.provenance;
	return R_DONE;
}

static enum result
send_file(struct task *task)
{
	const struct transfer *transfer = &task->transfer;
	struct artifact file;

	enum result result = artifact_open(&file, &transfer->key);
	if (result == R_DONE && file.seal.size > QUICK_FILE_MAX && !task->has_thread) {
		artifact_close(&file);
		return task_thread(task, send_file);
	}
	if (result == R_DONE && (result = artifact_verify(&file)) == R_DONE) {
		task->seal = file.seal;
		if (file.seal.written_ns == task->known.seal.written_ns)
			task->seal.provenance = task->known.seal.provenance;
		task->fd = file.fd;
		file.fd = -1;
	}
	artifact_close(&file);
	if (result != R_DONE)
		return result == R_MISSING ? send_nothing(task) : result;
	return transfer->is_adopted && !transfer->is_renewal ? head(task, put_unless_there)
	                                                     : put(task);
}

static enum result
send_entry(struct task *task)
{
	enum result result = !settings.key_value_shared
	    ? R_MISSING
	    : entry_export(&task->body, &task->transfer.key, &task->seal.provenance);

	if (result != R_DONE)
		return result == R_MISSING ? send_nothing(task) : result;
	if (task->body.size > ARTIFACT_SMALL && !task->has_thread) {
		buf_free(&task->body); /* only a few of this size are in memory at once */
		return task_thread(task, send_entry);
	}
	task->seal.size = (int64_t)task->body.size;
	task->seal.sum = sha256_of(task->body.data, task->body.size);
	task->seal.has_sum = true;
	return put(task);
}

/* Where the store cannot copy it, the file is sent. One that has changed is looked at again. */
static enum result
copy_object(struct task *task)
{
	enum result result = remote_renew(&task->transfer.key, &task->seal, &task->object);

	task->seal = task->known.seal;
	if (result == R_FAILED && task->known.on_disk)
		return send_file(task);
	return result == R_MISSING ? R_BUSY : note_stored(task, result);
}

/* Another node may have renewed the object already, or stored a newer version, which stays. */
static enum result
renew(struct task *task)
{
	struct seal there;
	enum result result = read_head(task, &there);

	if (result == R_BUSY || result == R_TIMEOUT)
		return result;
	if (result != R_DONE || index_has_outlived(&task->known, &there))
		return send_file(task);
	if (!index_is_old(task->object.stored_at)) {
		task->is_in_s3 = true;
		return R_DONE;
	}
	if (there.size > S3_COPY_MAX)
		return send_file(task);
	task->seal = there;
	return task_thread(task, copy_object);
}

/* With the project's lock held, as it is until the commit. */
static enum result
update_object(struct task *task)
{
	const struct key *key = &task->transfer.key;

	/* Without a row it has been cleaned, and the clean deletes its object. */
	enum result result = index_look_up(key, &task->known);
	if (result != R_DONE || !task->known.has_row)
		return result;
	task->seal = task->known.seal;
	if (task->transfer.is_renewal)
		return head(task, renew);
	return key_is_entry(key) ? send_entry(task) : send_file(task);
}

static enum result
begin_slowly(struct task *task)
{
	const struct transfer *transfer = &task->transfer;
	struct project project = key_project(&transfer->key);

	if (!cluster_is_in_sync() && cluster_sync() != R_DONE)
		return R_BUSY;
	if (transfer->upload_id[0] != '\0')
		s3_abort_parts(
		    remote_bucket(&transfer->key), transfer->key.path, transfer->upload_id);
	task->lock = remote_lock_shared(&project, true);
	return task->lock != -1 ? update_object(task) : R_BUSY;
}

static enum result
begin(struct task *task)
{
	struct project project = key_project(&task->transfer.key);

	if (task->transfer.upload_id[0] == '\0' && cluster_is_in_sync())
		task->lock = remote_lock_shared(&project, false);
	return task->lock != -1 ? update_object(task) : task_thread(task, begin_slowly);
}

/* Durably: done again after the file was evicted, an upload would be a delete. */
static void
commit(struct task **tasks, size_t count)
{
	struct db *db = NULL;

	for (size_t i = 0; i < count; i++) {
		const struct task *task = tasks[i];
		const struct key *key = &task->transfer.key;

		if (task->result != R_DONE)
			continue;
		if (db == NULL)
			db = db_write(DB_METADATA, DB_DURABLE);
		if (transfers_finish(db, key, task->transfer.ticket) && task->is_in_s3)
			index_set_uploaded(db, key, &task->seal, task->object.stored_at);
	}

	enum result result = db != NULL ? db_end(db) : R_DONE;
	for (size_t i = 0; i < count; i++)
		tasks[i]->result = tasks[i]->result ?: result;
}

enum result
upload_all(bool is_once, progress_fn *go_on)
{
	enum result result = buckets_follow_settings();

	if (result != R_DONE || !s3_is_configured())
		return result;
	result = runner_run(&(struct transfer_kind){ UPLOAD, begin, commit }, is_once, go_on);
	has_backlog = result != R_DONE || transfers_are_postponed(UPLOAD);
	return result;
}

/* Only what is in S3 may be evicted, so a filling disk does not wait for the interval either. */
bool
upload_is_due(void)
{
	if (!s3_is_configured())
		return false;

	struct space space = space_measure();
	return (has_backlog || room_is_any(space_excess(&space)) || quota_needs_uploads()) &&
	    runner_has_work(UPLOAD);
}
