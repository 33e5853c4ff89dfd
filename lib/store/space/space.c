#include "store/space/space.h"

#include <sys/statvfs.h>

#include "base/text.h"
#include "log.h"
#include "settings/settings.h"
#include "store/disk/tree.h"
#include "store/index/touch.h"
#include "store/space/evict.h"

#define BLOCK (4 * KiB)

/* Left free on the file system, for the databases that may share it. */
#define HEADROOM_MAX (64 * MiB)

static void
set_marks(struct space *space)
{
	double capacity = (double)space->capacity;

	space->high = (int64_t)(capacity * settings.disk_high_watermark_percent / 100);
	space->target = (int64_t)(capacity * settings.disk_target_percent / 100);
}

struct space
space_of_disk(int fd)
{
	struct space space = { .available = INT64_MAX / 2 };
	struct statvfs disk;

	/* As df has it: blocks that only root may take are no part of the capacity. */
	if (fstatvfs(fd, &disk) == 0 && disk.f_blocks > 0) {
		space.used = (int64_t)((disk.f_blocks - disk.f_bfree) * disk.f_frsize);
		space.available = (int64_t)(disk.f_bavail * disk.f_frsize);
	}
	space.capacity = space.used + space.available;
	set_marks(&space);
	return space;
}

struct space
space_measure(void)
{
	struct space space = space_of_disk(tree_dir());

	space.ours = db_stored_bytes() + temp_bytes();
	space.is_crowded = space.used - space.ours > space.target;
	if (settings.storage_max_size > 0) {
		space.capacity = settings.storage_max_size;
		space.used = space.ours;
		set_marks(&space);
		space.is_crowded = space.ours + space.available < space.high;
	}
	return space;
}

/* By how much `bytes` do not fit. */
static int64_t
shortfall(const struct space *space, int64_t bytes)
{
	int64_t headroom = min64(space->capacity / 50, HEADROOM_MAX);

	return max64(bytes + headroom - space->available, space->used - space->capacity);
}

static enum result
make_room(int64_t bytes)
{
	struct space space = space_measure();
	struct eviction done = { 0 };
	int64_t lacking = shortfall(&space, bytes);
	enum result result = R_DONE;

	if (lacking <= 0)
		return R_DONE;

	/* An upload that cannot fit even in an empty cache must not empty it. */
	touch_flush(DB_METADATA, DB_OPTIONAL);
	while (lacking > 0 && lacking <= db_stored_bytes() && result == R_DONE) {
		int64_t files = done.files;

		result = evict_step(lacking, &done);
		if (done.files == files)
			db_yield(); /* there may be many more to renew */
		space = space_measure();
		lacking = shortfall(&space, bytes);
	}
	if (lacking <= 0)
		return R_DONE; /* also if another was quicker to evict */
	if (result != R_DONE && result != R_MISSING)
		return result;
	log_error("the disk is full: %s more are needed, and nothing more may be evicted",
	    phrase_size(lacking).text);
	return R_FULL;
}

enum result
space_reserve(struct temp *temp, int64_t size)
{
	int64_t before = temp->reserved;

	if (size <= before)
		return R_DONE;

	/* Counted first, so that two uploads cannot both take the last of the room. */
	temp_reserve(temp, (size + BLOCK - 1) / BLOCK * BLOCK);
	enum result result = make_room(temp->reserved - before);
	if (result != R_DONE)
		temp_reserve(temp, before);
	return result;
}

enum result
space_append(struct temp *temp, const void *data, size_t size)
{
	enum result result = space_reserve(temp, temp->size + (int64_t)size);

	return result == R_DONE ? temp_append(temp, data, size) : result;
}
