#include "store/objects/artifact.h"

#include <errno.h>
#include <stdlib.h>

#include "base/file.h"
#include "base/thread.h"
#include "log.h"
#include "store/disk/present.h"
#include "store/disk/tree.h"
#include "store/disk/verified.h"
#include "store/index/files.h"
#include "store/index/touch.h"
#include "store/objects/remove.h"

/* Up to this size, which covers 99% of Xcode's artifacts, a hit can afford to wait for a hash. */
#define HASHED_MAX MiB

/* Passes bytes on, but keeps the last back until the sum of them all is known to be right. */
struct checked_sink {
	const struct seal *seal;
	struct hasher *hasher; /* NULL if there is nothing to check, or no longer */
	int64_t left;
	sink_fn *sink;
	void *arg;
	enum result fault;
};

static bool
check_and_pass(void *arg, const void *data, size_t size)
{
	struct checked_sink *check = arg;

	check->left -= (int64_t)size;
	if (check->left < 0)
		check->fault = R_MISMATCH;
	if (check->hasher != NULL)
		hasher_add(check->hasher, data, size);
	if (check->hasher != NULL && check->left == 0) {
		if (!sha256_equal(hasher_end(check->hasher), check->seal->sum))
			check->fault = R_MISMATCH;
		check->hasher = NULL;
	}
	if (check->fault == R_DONE && !check->sink(check->arg, data, size))
		check->fault = R_CUT;
	return check->fault == R_DONE;
}

/* Does the key still name the file that is open, or one that still cannot be opened? */
static bool
is_still_named(const struct artifact *artifact)
{
	struct stat held, named;
	int fd;

	if (fstat(artifact->fd, &held) == 0)
		return tree_has_file(artifact->key, &named) && held.st_ino == named.st_ino;

	enum result result = tree_open_file(artifact->key, &fd, &named);
	file_close(fd);
	return result == R_FAILED;
}

static void
discard(const struct artifact *artifact)
{
	const struct key *key = artifact->key;

	log_error("%s is damaged; removing it", key->path);
	metrics_count(COUNT_ERROR_DAMAGED);

	struct db *db = db_write(DB_METADATA, DB_LAZY);
	if (db_ok(db) && is_still_named(artifact))
		db_fail(db, files_remove(db, key, NULL));
	db_end(db);
}

static enum result
read_fault(const struct artifact *artifact)
{
	return errno == ENODATA ? R_MISMATCH : tree_fault("read", artifact->key->path);
}

static enum result
check_sum(struct artifact *artifact)
{
	struct seal *seal = &artifact->seal;
	struct sha256 sum;

	if (artifact->is_hashed)
		return R_DONE;
	if (artifact->body != NULL) {
		sum = sha256_of(artifact->body, (size_t)seal->size);
	} else {
		thread_will_wait();
		if (!sha256_of_file(&sum, artifact->fd, 0, seal->size))
			return read_fault(artifact);
	}
	if (seal->has_sum && !sha256_equal(sum, seal->sum))
		return R_MISMATCH;
	seal->sum = sum;
	seal->has_sum = artifact->is_hashed = true;
	return R_DONE;
}

/*
 * A file has no seal if another program stored it, if it was copied without its attributes, or
 * where the file system has none. Its row is used instead.
 */
static enum result
read_seal_from_row(struct artifact *artifact)
{
	struct index_entry entry;
	enum result result = index_look_up(artifact->key, &entry);

	if (entry.on_disk &&
	    (entry.seal.has_sum || entry.seal.written_ns != artifact->seal.written_ns))
		artifact->seal = entry.seal;
	if (result != R_DONE)
		return R_BUSY; /* R_FAILED would blame the file */

	/* A power cut can leave a name with neither bytes nor seal. */
	return artifact->seal.size > 0 || entry.on_disk ? R_DONE : R_MISSING;
}

static enum result
open_with_seal(struct artifact *artifact, const struct key *key, struct stat *file)
{
	artifact->key = key;
	artifact->tier = TIER_DISK;
	artifact->body = NULL;
	artifact->is_hashed = artifact->is_expected = false;

	enum result result = tree_open_file(key, &artifact->fd, file);
	if (result == R_DONE && !seal_read(&artifact->seal, artifact->fd, file))
		result = read_seal_from_row(artifact);
	return result;
}

static enum result
check_seal(struct artifact *artifact, const struct stat *file)
{
	struct seal *seal = &artifact->seal;

	if (seal->size != file->st_size)
		return R_MISMATCH;
	if (seal->size <= ARTIFACT_SMALL) {
		artifact->body = xmalloc((size_t)seal->size);
		if (!file_read(artifact->fd, artifact->body, (size_t)seal->size, 0))
			return read_fault(artifact);
	}
	if (!seal->has_sum ||
	    (seal_fits(seal, file) &&
	        (seal->size > HASHED_MAX || verified_has(artifact->key, file, CHECK_SUM))))
		return R_DONE;

	enum result result = check_sum(artifact);
	if (result == R_DONE && seal_fits(seal, file))
		verified_add(artifact->key, file, CHECK_SUM);
	else if (result == R_DONE)
		file_set_mtime(artifact->fd, seal->written_ns); /* it was only touched or copied */
	return result;
}

static enum result
examine(struct artifact *artifact, const struct key *key)
{
	struct stat file;

	enum result result = open_with_seal(artifact, key, &file);
	if (result != R_DONE || (result = check_seal(artifact, &file)) != R_MISMATCH)
		return result;

	/* The row's seal may be of another version. No overwrite goes on under the lock. */
	artifact_close(artifact);
	struct db *db = db_write(DB_METADATA, DB_LAZY);
	result = db_ok(db) ? open_with_seal(artifact, key, &file) : R_BUSY;
	db_end(db);
	return result == R_DONE ? check_seal(artifact, &file) : result;
}

static enum result
examine_unless_removed(struct artifact *artifact, const struct key *key)
{
	bool may_be_removed = removals_are_pending();
	enum result result = examine(artifact, key);

	return result == R_DONE && may_be_removed ? remove_file_if_due(key, &artifact->seal)
	                                          : result;
}

enum result
artifact_open(struct artifact *artifact, const struct key *key)
{
	enum result result = examine_unless_removed(artifact, key);

	if (result == R_MISMATCH) {
		discard(artifact);
		result = R_MISSING;
	}
	if (result != R_DONE) {
		present_void(key->id); /* another program may have removed it */
		artifact_close(artifact);
	}
	return result;
}

enum result
artifact_find_on_disk(struct artifact *artifact, const struct key *key)
{
	enum result result = artifact_open(artifact, key);

	if (result == R_DONE)
		touch(key);
	return result;
}

bool
artifact_has_file(const struct key *key)
{
	return tree_has_file(key, &(struct stat){ 0 });
}

const char *
artifact_root(void)
{
	return tree_is_at_path() ? tree_path() : NULL;
}

enum result
artifact_read(struct artifact *artifact, int64_t offset, int64_t size, sink_fn *sink, void *arg)
{
	const struct seal *seal = &artifact->seal;
	struct checked_sink check = { seal, NULL, size, sink, arg };
	enum result result = R_DONE;

	if (size == 0)
		return R_DONE;
	if (artifact->body != NULL)
		return sink(arg, (char *)artifact->body + offset, (size_t)size) ? R_DONE : R_CUT;

	thread_will_wait();
	if (size == seal->size && seal->has_sum)
		check.hasher = hasher_begin();
	if (artifact->tier == TIER_S3)
		result = remote_read(
		    artifact->key, &artifact->remote, offset, size, check_and_pass, &check);
	else if (!file_pour(artifact->fd, offset, size, check_and_pass, &check) &&
	    check.fault == R_DONE)
		result = read_fault(artifact);
	if (check.hasher != NULL)
		hasher_end(check.hasher);

	if (check.fault != R_DONE || (result == R_DONE && check.left > 0))
		result = check.fault == R_CUT ? R_CUT : R_MISMATCH;
	if (result == R_MISMATCH && artifact->tier == TIER_DISK)
		discard(artifact);
	else if (result == R_MISMATCH)
		log_error("S3 gave other bytes for %s than were stored", artifact->key->path);
	else if (result != R_DONE && result != R_CUT && artifact->tier == TIER_S3)
		result = R_BUSY; /* also if this version has gone: another may have come */
	return result;
}

enum result
artifact_verify(struct artifact *artifact)
{
	enum result result = check_sum(artifact);

	if (result == R_MISMATCH)
		discard(artifact);
	return result == R_MISMATCH ? R_MISSING : result;
}

bool
artifact_is_sound(const struct key *key)
{
	struct artifact artifact;
	enum result result = examine_unless_removed(&artifact, key) ?: check_sum(&artifact);

	if (result == R_MISMATCH || result == R_FAILED)
		discard(&artifact);
	artifact_close(&artifact);
	return result == R_DONE;
}

enum result
artifact_inspect(const struct key *key)
{
	struct artifact artifact;
	enum result result = examine(&artifact, key) ?: check_sum(&artifact);

	artifact_close(&artifact);
	return result;
}

void
artifact_close(struct artifact *artifact)
{
	file_close(artifact->fd);
	free(artifact->body);
	artifact->fd = -1;
	artifact->body = NULL;
}
