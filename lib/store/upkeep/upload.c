#include "store/upkeep/transfer.h"

#include "node.h"
#include "settings/settings.h"
#include "store/bucket/buckets.h"
#include "store/objects/artifact.h"
#include "store/objects/entry.h"
#include "store/space/quota.h"
#include "store/space/space.h"
#include "store/upkeep/runner.h"

/* Until a run leaves nothing postponed, the queue is watched rather than left for the interval. */
static bool has_backlog;

/* An adopted file may have come from this very bucket. */
static enum result
find_copy(const struct artifact *file)
{
	struct remote_object object;
	struct seal there;

	enum result result = remote_head(file->key, &there, &object);
	if (result == R_DONE &&
	    (there.size != file->seal.size ||
	        (there.has_sum && !sha256_equal(there.sum, file->seal.sum))))
		return R_MISSING;
	return result == R_FAILED ? R_MISSING : result;
}

static enum result
send_file(const struct transfer *transfer, struct seal *seal, int64_t *bytes)
{
	struct artifact file;

	enum result result = artifact_open(&file, &transfer->key);
	if (result == R_DONE)
		result = artifact_verify(&file);
	if (result == R_DONE) {
		*seal = file.seal;
		result = transfer->is_adopted ? find_copy(&file) : R_MISSING;
		if (result == R_MISSING) {
			*bytes = seal->size;
			result = remote_write(file.key, seal,
			    (struct http_body){ file.body, file.fd, 0, seal->size });
		}
	}
	artifact_close(&file);
	return result;
}

static enum result
send_entry(const struct key *key, struct seal *seal, int64_t *bytes)
{
	struct buf object = { 0 };

	enum result result = entry_export(&object, key);
	if (result == R_DONE) {
		*bytes = seal->size = (int64_t)object.size;
		seal->sum = sha256_of(object.data, object.size);
		result =
		    remote_write(key, seal, (struct http_body){ object.data, .size = seal->size });
	}
	buf_free(&object);
	return result;
}

/* With the project's lock held. Sets `*is_there` if S3 has the key afterwards. */
static enum result
update_object(const struct transfer *transfer, struct seal *seal, bool *is_there, int64_t *bytes)
{
	const struct key *key = &transfer->key;
	struct index_entry known;

	if (transfer->upload_id[0] != '\0')
		s3_abort_parts(remote_bucket(key), key->path, transfer->upload_id);

	/* Without a row it has been cleaned, and the clean deletes its object. */
	enum result result = index_look_up(key, &known);
	if (result != R_DONE || !known.has_row)
		return result;

	*seal = known.seal;
	result =
	    key_is_entry(key) ? send_entry(key, seal, bytes) : send_file(transfer, seal, bytes);
	*is_there = result == R_DONE;
	if (result != R_MISSING)
		return result;

	/* Deleted, or lost before it was sent: either way an older version must not come back. */
	return transfer->is_adopted ? R_DONE : remote_delete(key);
}

static enum result
upload(const struct transfer *transfer, int64_t *bytes)
{
	struct project project = key_project(&transfer->key);
	struct seal seal;
	bool is_there = false;

	int lock = remote_lock(&project, false);
	enum result result = lock != -1 ? update_object(transfer, &seal, &is_there, bytes) : R_BUSY;
	if (result == R_DONE) {
		/* Durably: done again after the file was evicted, this upload would be a delete. */
		struct db *db = db_write(DB_METADATA, DB_DURABLE);

		if (transfers_finish(db, &transfer->key, transfer->ticket) && is_there)
			index_set_uploaded(db, &transfer->key, &seal, clock_wall());
		result = db_end(db);
	}
	lock_release(lock);
	return result;
}

enum result
upload_all(bool is_once, progress_fn *go_on)
{
	enum result result = buckets_follow_settings();

	if (result != R_DONE || !s3_is_configured())
		return result;
	result = runner_run(UPLOAD, upload, is_once, go_on);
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
