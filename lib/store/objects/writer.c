#include "store/objects/writer.h"

#include <errno.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/thread.h"
#include "settings/settings.h"
#include "store/disk/follower.h"
#include "store/disk/redo.h"
#include "store/disk/tree.h"
#include "store/index/removals.h"
#include "store/objects/presence.h"
#include "store/space/admit.h"
#include "store/space/quota.h"
#include "store/space/refusals.h"

/* From this size on, hashing is worth a thread of its own. */
#define FOLLOW_FROM (2 * MiB)

/* Lets the follower, if there is one, hash up to `size`. */
static bool
catch_up(struct writer *writer, int64_t size)
{
	bool is_hashed = writer->follower == NULL || follower_finish(writer->follower, size);

	writer->follower = NULL;
	return is_hashed;
}

/* A repeat needs no room. Its bytes are only hashed from here on, in the hope that it stays one. */
static void
fail_unless_repeat(struct writer *writer, enum result fault)
{
	if (fault != R_DONE && writer->mode == PUT_IF_ABSENT && presence_is_stored(&writer->key) &&
	    catch_up(writer, writer->temp.size)) {
		temp_free(&writer->temp);
		writer->spool_fault = fault;
	} else {
		writer->result = fault;
	}
}

static void
prepare(struct writer *writer, const struct key *key, enum put_mode mode, const char *who)
{
	struct project project = key_project(key);

	*writer = (struct writer){ .key = *key,
		.mode = mode,
		.temp.fd = -1,
		.hasher = hasher_begin(),
		.quota = quota_of(&project) };
	provenance_set_writer(&writer->seal.provenance, who);
}

static enum result
check_quota(const struct writer *writer, int64_t size)
{
	struct project project = key_project(&writer->key);

	return quota_check(&project, writer->quota, size);
}

enum result
writer_begin(
    struct writer *writer, const struct key *key, enum put_mode mode, int64_t size, const char *who)
{
	prepare(writer, key, mode, who);
	if (size > settings.max_artifact_size)
		return writer->result = R_TOO_LARGE;

	enum result result = check_quota(writer, size);
	if (result == R_DONE && size > 0)
		result = admit_expect(size);
	fail_unless_repeat(writer, result == R_DONE ? admit_create(&writer->temp) : result);
	return writer->result;
}

bool
writer_begin_with(struct writer *writer, const struct key *key, int fd, const char *path,
    int64_t size, const char *who)
{
	struct stat file;

	prepare(writer, key, PUT_IF_ABSENT, who);
	if (temp_link(&writer->temp, fd, path) != R_DONE || fstat(fd, &file) == -1 ||
	    file.st_size < size || !file_pour(fd, 0, size, hasher_sink, writer->hasher) ||
	    ftruncate(fd, size) == -1) {
		writer_free(writer);
		return false;
	}
	writer->seal.size = writer->temp.size = size;
	return true;
}

bool
writer_append(void *arg, const void *data, size_t size)
{
	struct writer *writer = arg;
	struct temp *temp = &writer->temp;

	writer->seal.size += (int64_t)size;
	if (writer->result == R_DONE && writer->seal.size > settings.max_artifact_size)
		writer->result = R_TOO_LARGE;
	if (writer->result == R_DONE && writer->spool_fault == R_DONE)
		fail_unless_repeat(writer,
		    check_quota(writer, writer->seal.size)
		        ?: admit_append(temp, false, data, size));
	if (writer->result != R_DONE)
		return false;

	if (writer->follower != NULL) {
		follower_advance(writer->follower, temp->size);
		return true;
	}
	hasher_add(writer->hasher, data, size);
	if (temp->size >= FOLLOW_FROM && temp->size - (int64_t)size < FOLLOW_FROM)
		writer->follower = follower_start(temp->fd, writer->hasher, temp->size);
	return true;
}

static enum result
write_seal(struct writer *writer)
{
	struct temp *temp = &writer->temp;
	bool is_written = seal_write(temp->fd, &writer->seal);

	/* Recovery tells a file that was lost by its missing seal. */
	writer->is_synced = !is_written || !redo_has_room(temp->size);
	return is_written || errno == ENOTSUP ? R_DONE : tree_fault("seal", temp->path);
}

static enum result
seal_file(struct writer *writer)
{
	struct temp *temp = &writer->temp;
	enum result result;
	struct stat file;

	/* The kernel's own stamps are too coarse to tell one write from the next. */
	if (!file_set_mtime(temp->fd, clock_wall_ns()) || fstat(temp->fd, &file) == -1)
		return tree_fault("stamp", temp->path);
	writer->seal.written_ns = file_mtime_ns(&file);
	if (writer->mode != PUT_DOWNLOAD)
		writer->seal.provenance.created_ns = writer->seal.written_ns;
	WITH_ROOM(result, write_seal(writer));
	if (result != R_DONE)
		return result;

	/* A seal with attributes may take a block of its own. */
	if (writer->seal.attributes[0] != '\0')
		fstat(temp->fd, &file);
	writer->disk_bytes = file_disk_bytes(&file);

	if (writer->is_synced) {
		thread_will_wait();
		if (fsync(temp->fd) == -1)
			return tree_fault("sync", temp->path);
	}
	return temp_close(temp);
}

enum result
writer_seal(struct writer *writer, const struct sha256 *expected)
{
	struct seal *seal = &writer->seal;

	if (writer->result != R_DONE)
		return writer->result;
	if (!catch_up(writer, writer->temp.size))
		return writer->result = tree_fault("read back", writer->temp.path);
	seal->sum = hasher_end(writer->hasher);
	seal->has_sum = true;
	writer->hasher = NULL;
	if (expected != NULL && !sha256_equal(*expected, seal->sum))
		return writer->result = R_MISMATCH;

	/* Only now: what was stored when the body began may have been evicted or cleaned since. */
	if (writer->mode == PUT_IF_ABSENT && presence_is_stored(&writer->key))
		return writer->result = R_EXISTS;

	/* A file that is removed but could not be unlinked must not win. */
	if (writer->mode == PUT_IF_ABSENT && removals_are_pending() &&
	    tree_has_file(&writer->key, &(struct stat){ 0 }))
		writer->mode = PUT_REPLACE;
	return writer->result = writer->spool_fault ?: seal_file(writer);
}

enum result
writer_commit(struct writer *writer, const struct sha256 *expected)
{
	if (writer_seal(writer, expected) == R_DONE)
		writer_publish(writer, 1);
	writer_free(writer);
	return writer->result;
}

void
writer_free(struct writer *writer)
{
	if (writer->mode != PUT_DOWNLOAD && !writer->is_freed)
		refusals_count(writer->result);
	writer->is_freed = true;
	catch_up(writer, 0);
	if (writer->hasher != NULL)
		hasher_end(writer->hasher);
	writer->hasher = NULL;
	temp_free(&writer->temp);
}
