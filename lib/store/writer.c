#include "store/writer.h"

#include <fcntl.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/thread.h"
#include "settings/settings.h"
#include "store/tree.h"

/* The disk is kept busy this far behind a stream, so that little is left for the sync. */
#define WRITE_BEHIND (4 * MiB)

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
		writer->result = temp_reserve(&writer->temp, size);
	return writer->result;
}

bool
writer_append(void *arg, const void *data, size_t size)
{
	struct writer *writer = arg;
	struct temp *temp = &writer->temp;

	if (writer->result == R_DONE && temp->size + (int64_t)size > settings.max_artifact_size)
		writer->result = R_TOO_LARGE;
	if (writer->result == R_DONE)
		writer->result = temp_append(temp, data, size);
	if (writer->result != R_DONE)
		return false;

	hasher_add(writer->hasher, data, size);
	if (temp->size - writer->flushed >= WRITE_BEHIND) {
		int64_t end = temp->size / WRITE_BEHIND * WRITE_BEHIND;

		sync_file_range(
		    temp->fd, writer->flushed, end - writer->flushed, SYNC_FILE_RANGE_WRITE);
		writer->flushed = end;
	}
	return true;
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
	if (writer->hasher != NULL)
		hasher_end(writer->hasher);
	writer->hasher = NULL;
	temp_free(&writer->temp);
}
