#include "spool.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "base/file.h"
#include "base/thread.h"

/* In memory: one spool, and all of them. The last part is kept for small ones. */
#define ONE_MAX (4 * MiB)
#define ALL_MAX (6 * MiB)
#define KEPT_FOR_SMALL (2 * MiB)
#define SMALL (64 * KiB)
#define ROOM_MIN 256

static _Atomic int64_t in_memory;

static bool
grow(struct spool *spool, int64_t needed)
{
	int64_t room = max64(needed, min64(2 * spool->room + ROOM_MIN, ONE_MAX));

	if (room > SMALL && spool->expected >= needed)
		room = spool->expected;

	int64_t limit = room <= SMALL ? ALL_MAX : ALL_MAX - KEPT_FOR_SMALL;
	if (room > ONE_MAX)
		return false;
	if (atomic_fetch_add(&in_memory, room - spool->room) + room - spool->room > limit) {
		in_memory -= room - spool->room;
		return false;
	}
	spool->data = xrealloc(spool->data, (size_t)room);
	spool->room = room;
	return true;
}

void *
spool_extend(struct spool *spool, size_t size)
{
	int64_t needed = spool->size + (int64_t)size;

	if (spool->has_file || spool->result != R_DONE ||
	    ((spool->data == NULL || needed > spool->room) && !grow(spool, needed)))
		return NULL;
	spool->size = needed;
	return spool->data + needed - size;
}

static bool
write_file(struct spool *spool, const void *data, size_t size)
{
	return (spool->result = scratch_append(&spool->file, data, size)) == R_DONE;
}

static bool
move_to_file(struct spool *spool)
{
	thread_will_wait();
	if ((spool->result = scratch_create(&spool->file)) != R_DONE)
		return false;
	spool->has_file = true;

	bool is_written = write_file(spool, spool->data, (size_t)spool->size);
	free(spool->data);
	spool->data = xmalloc(SPOOL_PEEK_MAX);
	in_memory -= spool->room;
	spool->room = 0;
	return is_written;
}

bool
spool_add(void *arg, const void *data, size_t size)
{
	struct spool *spool = arg;

	if (spool->result != R_DONE || size == 0)
		return spool->result == R_DONE;

	void *to = spool_extend(spool, size);
	if (to != NULL)
		memcpy(to, data, size);
	else if ((spool->has_file || move_to_file(spool)) && write_file(spool, data, size))
		spool->size += (int64_t)size;
	return spool->result == R_DONE;
}

void
spool_truncate(struct spool *spool, int64_t size)
{
	if (spool->has_file && spool->result == R_DONE)
		spool->result = scratch_truncate(&spool->file, size);
	spool->size = size;
	spool->cached = 0;
}

const unsigned char *
spool_peek(struct spool *spool, int64_t offset, int64_t size)
{
	if (spool->result != R_DONE)
		return NULL;
	if (size == 0)
		return (const unsigned char *)"";
	if (spool->has_file &&
	    (offset < spool->cached_at || offset + size > spool->cached_at + spool->cached)) {
		spool->cached_at = offset;
		spool->cached = min64(spool->size - offset, SPOOL_PEEK_MAX);
		if ((spool->result = scratch_read(
		         &spool->file, spool->data, (size_t)spool->cached, offset)) != R_DONE)
			return NULL;
	}
	return spool->data + (offset - spool->cached_at);
}

bool
spool_pour(struct spool *spool, int64_t offset, int64_t size, sink_fn *sink, void *arg)
{
	if (!spool->has_file || size <= SPOOL_PEEK_MAX) {
		const unsigned char *data = spool_peek(spool, offset, size);

		return data != NULL && (size == 0 || sink(arg, data, (size_t)size));
	}

	char *chunk = xmalloc(FILE_CHUNK);
	bool is_open = spool->result == R_DONE;
	for (int64_t done = 0; is_open && done < size; done += FILE_CHUNK) {
		size_t count = (size_t)min64(size - done, FILE_CHUNK);

		spool->result = scratch_read(&spool->file, chunk, count, offset + done);
		is_open = spool->result == R_DONE && sink(arg, chunk, count);
	}
	free(chunk);
	return is_open;
}

void
spool_free(struct spool *spool)
{
	if (spool->has_file)
		temp_free(&spool->file);
	free(spool->data);
	in_memory -= spool->room;
	*spool = (struct spool){ 0 };
}
