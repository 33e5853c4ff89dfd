#include "store/objects/writer.h"

#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/thread.h"
#include "settings/settings.h"
#include "store/disk/follower.h"
#include "store/disk/tree.h"
#include "store/space/space.h"

/* From this size on, hashing is worth a thread of its own. */
#define FOLLOW_FROM (2 * MiB)

/* A larger file is synced by its own thread, and does not hold up a group of small ones. */
#define SYNC_ALONE (512 * KiB)

enum result
writer_begin(struct writer *writer, const struct key *key, enum put_mode mode, int64_t size)
{
	*writer = (struct writer){ .key = *key, .mode = mode, .temp.fd = -1 };
	writer->hasher = hasher_begin();
	writer->result =
	    size > settings.max_artifact_size ? R_TOO_LARGE : temp_create(&writer->temp);
	if (writer->result == R_DONE)
		writer->result = space_reserve(&writer->temp, size);
	return writer->result;
}

bool
writer_begin_with(
    struct writer *writer, const struct key *key, int fd, const char *path, int64_t size)
{
	struct stat file;

	*writer = (struct writer){ .key = *key, .mode = PUT_IF_ABSENT, .hasher = hasher_begin() };
	if (temp_link(&writer->temp, fd, path) != R_DONE || fstat(fd, &file) == -1 ||
	    file.st_size < size || !file_pour(fd, 0, size, hasher_sink, writer->hasher) ||
	    ftruncate(fd, size) == -1) {
		writer_free(writer);
		return false;
	}
	writer->temp.size = size;
	return true;
}

bool
writer_append(void *arg, const void *data, size_t size)
{
	struct writer *writer = arg;
	struct temp *temp = &writer->temp;

	if (writer->result == R_DONE && temp->size + (int64_t)size > settings.max_artifact_size)
		writer->result = R_TOO_LARGE;
	if (writer->result == R_DONE)
		writer->result = space_append(temp, data, size);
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

/* Lets the follower, if there is one, hash up to `size`. */
static bool
catch_up(struct writer *writer, int64_t size)
{
	bool is_hashed = writer->follower == NULL || follower_finish(writer->follower, size);

	writer->follower = NULL;
	return is_hashed;
}

static enum result
seal_file(struct writer *writer)
{
	struct temp *temp = &writer->temp;
	struct stat file;

	/* The kernel's own stamps are too coarse to tell one write from the next. */
	if (!file_set_mtime(temp->fd, clock_wall_ns()) || fstat(temp->fd, &file) == -1)
		return tree_fault("stamp", temp->path);
	writer->seal.written_ns = file_mtime_ns(&file);
	writer->disk_bytes = file_disk_bytes(&file);
	if (!seal_write(temp->fd, &writer->seal))
		return tree_fault("seal", temp->path);

	if (temp->size >= SYNC_ALONE) {
		thread_will_wait();
		if (fsync(temp->fd) == -1)
			return tree_fault("sync", temp->path);
		writer->is_synced = true;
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
	seal->size = writer->temp.size;
	seal->sum = hasher_end(writer->hasher);
	seal->has_sum = true;
	writer->hasher = NULL;
	if (expected != NULL && !sha256_equal(*expected, seal->sum))
		return writer->result = R_MISMATCH;
	return writer->result = seal_file(writer);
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
	catch_up(writer, 0);
	if (writer->hasher != NULL)
		hasher_end(writer->hasher);
	writer->hasher = NULL;
	temp_free(&writer->temp);
}
