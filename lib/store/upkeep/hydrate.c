#include "store/upkeep/transfer.h"

#include <string.h>

#include "log.h"
#include "store/disk/tree.h"
#include "store/objects/artifact.h"
#include "store/objects/entry.h"
#include "store/objects/writer.h"
#include "store/space/space.h"
#include "store/upkeep/runner.h"

/* Wrong bytes this many times are in the object itself, and not an accident on the way. */
#define MISMATCHES_MAX 2

static enum result
fetch_file(struct artifact *remote, int64_t ticket)
{
	const struct seal *seal = &remote->seal;
	struct writer writer;

	/* What would fill the cache by itself goes on being served from S3. */
	if (seal->size > space_measure().bytes.target)
		return R_TOO_LARGE;

	if (writer_begin(&writer, remote->key, PUT_DOWNLOAD, seal->size) == R_DONE) {
		enum result result = artifact_read(remote, 0, seal->size, writer_append, &writer);

		if (writer.result == R_DONE)
			writer.result = result;
	}
	writer.ticket = ticket;
	writer.seal.is_declared = seal->is_declared;
	memcpy(writer.seal.attributes, seal->attributes, sizeof(seal->attributes));
	return writer_commit(&writer, NULL);
}

static enum result
fetch_entry(struct artifact *remote, int64_t ticket)
{
	struct buf object = { 0 };

	enum result result = remote->seal.size <= ENTRY_OBJECT_MAX
	    ? artifact_read(remote, 0, remote->seal.size, buf_sink, &object)
	    : R_TOO_LARGE;
	if (result == R_DONE)
		result = entry_import(&object, remote->key, ticket);
	buf_free(&object);
	return result;
}

static enum result
fetch(const struct transfer *transfer, int64_t *bytes)
{
	const struct key *key = &transfer->key;
	struct artifact remote = { key, TIER_S3, .fd = -1 };
	struct index_entry known;
	struct stat file;

	enum result result = index_look_up(key, &known);
	if (result != R_DONE)
		return result;
	if (!remote_is_current(&known) || tree_has_file(key, &file))
		return R_EXISTS;
	if ((result = remote_head(key, &remote.seal, &remote.remote)) != R_DONE)
		return result;
	if (remote_is_outdated(&remote.seal, &known))
		return R_MISSING;

	result = (key_is_entry(key) ? fetch_entry : fetch_file)(&remote, transfer->ticket);
	*bytes = result == R_DONE ? remote.seal.size : 0;
	return result;
}

static enum result
download(const struct transfer *transfer, int64_t *bytes)
{
	enum result result = fetch(transfer, bytes);

	for (int count = 1; result == R_MISMATCH && count <= MISMATCHES_MAX; count++)
		result = fetch(transfer, bytes);
	if (result == R_DONE || result == R_BUSY || result == R_TIMEOUT || result == R_FAILED)
		return result;

	/* It is not needed, not there, or cannot be kept: there is nothing to try again. */
	struct db *db = db_write(DB_METADATA, DB_LAZY);
	if (transfers_finish(db, &transfer->key, transfer->ticket) && result == R_MISMATCH) {
		log_error("%s is damaged in S3; it will be deleted there", transfer->key.path);
		metrics_count(COUNT_ERROR_DAMAGED);
		index_outdate(db, &transfer->key);
	}
	return db_end(db);
}

enum result
hydrate_all(bool is_once, progress_fn *go_on)
{
	if (is_once)
		keep_wait();

	enum result result = transfers_add_downloads(DB_LAZY);

	return result == R_DONE && s3_is_configured()
	    ? runner_run(DOWNLOAD, download, is_once, go_on)
	    : result;
}

bool
hydrate_is_due(void)
{
	return s3_is_configured() && runner_has_work(DOWNLOAD);
}
