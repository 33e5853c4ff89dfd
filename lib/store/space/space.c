#include "store/space/space.h"

#include <sys/statvfs.h>

#include "settings/settings.h"
#include "store/disk/temp.h"
#include "store/disk/tree.h"
#include "store/index/db.h"

/* Left free on the file system, for the databases that may share it: 2%, but no more than this. */
#define HEADROOM_BYTES (64 * MiB)
#define HEADROOM_INODES 4096

/* Of a file system that gives no figure, as Btrfs gives none for inodes. */
#define UNLIMITED (INT64_MAX / 4)

static void
set_capacity(struct gauge *gauge, int64_t capacity)
{
	gauge->capacity = capacity;
	gauge->high = (int64_t)((double)capacity * settings.disk_high_watermark_percent / 100);
	gauge->target = (int64_t)((double)capacity * settings.disk_target_percent / 100);
}

/* As df has it: what only root may take is no part of the capacity. */
static struct gauge
gauge_of(uint64_t total, uint64_t free, uint64_t available, uint64_t unit, int64_t headroom)
{
	struct gauge gauge = { .available = UNLIMITED };

	if (total > 0 && total < UNLIMITED / unit) {
		gauge.used = (int64_t)((total - free) * unit);
		gauge.available = (int64_t)(available * unit);
	}
	set_capacity(&gauge, gauge.used + gauge.available);
	gauge.available -= min64(gauge.capacity / 50, headroom);
	return gauge;
}

struct space
space_of_disk(int fd)
{
	struct statvfs disk;

	if (fstatvfs(fd, &disk) == -1)
		disk = (struct statvfs){ 0 };
	return (struct space){ gauge_of(disk.f_blocks, disk.f_bfree, disk.f_bavail, disk.f_frsize,
		                   HEADROOM_BYTES),
		gauge_of(disk.f_files, disk.f_ffree, disk.f_favail, 1, HEADROOM_INODES) };
}

static void
count_ours(struct gauge *gauge, int64_t stored, int64_t in_flight)
{
	gauge->stored = stored;
	gauge->in_flight = in_flight;
	gauge->is_crowded = gauge->used - stored - in_flight > gauge->target;
}

/* Measures the cache's own use against `capacity`, and not the whole file system's. */
static void
limit_to(struct gauge *gauge, int64_t capacity)
{
	int64_t whole = gauge->capacity;

	gauge->used = gauge->stored + gauge->in_flight;
	set_capacity(gauge, max64(capacity, 1));
	if (whole >= gauge->capacity)
		gauge->is_crowded = gauge->used + gauge->available < gauge->high;
}

struct space
space_measure(void)
{
	struct space space = space_of_disk(tree_dir());
	struct totals totals = db_totals();
	struct temp_usage temp = temp_usage();

	/* A folder can be pruned, and taken off the count, before its upload has added it. */
	totals.folders = max64(totals.folders, 0);
	count_ours(&space.bytes, totals.disk_bytes + totals.folders * tree_folder_bytes(),
	    temp.bytes + totals.part_bytes);

	/* At most a file and a folder for each part. */
	count_ours(&space.inodes, totals.artifacts + totals.folders, temp.files + 2 * totals.parts);
	if (settings.storage_max_size > 0) {
		limit_to(&space.bytes, settings.storage_max_size);
		limit_to(&space.inodes, space_limit(&space.inodes));
	}
	return space;
}

int64_t
space_limit(const struct gauge *gauge)
{
	return min64(gauge->capacity, gauge->stored + gauge->in_flight + gauge->available);
}

/* How far to evict, if the gauge is above `mark`. */
static int64_t
excess(const struct gauge *gauge, int64_t mark)
{
	int64_t at_rest = gauge->used - gauge->in_flight;
	int64_t for_uploads =
	    min64(gauge->used - gauge->target, gauge->stored - space_limit(gauge) / 2);

	return max64(at_rest > mark ? at_rest - gauge->target : 0,
	    gauge->used > mark && gauge->in_flight > 0 ? for_uploads : 0);
}

struct room
space_excess(const struct space *space)
{
	return (struct room){ excess(&space->bytes, space->bytes.high),
		excess(&space->inodes, space->inodes.high) };
}

struct room
space_above_target(const struct space *space)
{
	return (struct room){ excess(&space->bytes, space->bytes.target),
		excess(&space->inodes, space->inodes.target) };
}
