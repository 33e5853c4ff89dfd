#include "store/space/admit.h"

#include <errno.h>

#include "base/thread.h"
#include "node.h"
#include "s3/s3.h"
#include "store/disk/tree.h"
#include "store/index/db.h"
#include "store/space/evict.h"
#include "store/space/reclaim.h"
#include "store/space/refusals.h"

#define BLOCK (4 * KiB)

/* Large uploads leave this share of the cache to small ones, which they would else hold up. */
#define SMALL_SHARE 20

#define LEFTOVERS_EVERY SECONDS
#define RECOVERIES_MAX 8

/* Tries for which nothing is freed: another process may have made room meanwhile. */
#define PLAIN_RETRIES 2

/* For how long the cache's size at a refusal by the file system is taken for its true limit. */
#define TRUE_LIMIT_LIFE (10 * MINUTES)

static struct shared {
	metric leftovers_at;
	metric true_limit, true_limit_at;
} * shared;

static void
reset(void *region)
{
	*(struct shared *)region = (struct shared){ 0 };
}

void
admit_start(void)
{
	shared = region_map("admission", sizeof(*shared), 1, reset);
}

/* Could an upload of `size` go on, with `in_flight` in all, if half of the cache were evicted? */
static bool
can_fit(const struct gauge *gauge, int64_t in_flight, int64_t size)
{
	int64_t limit = space_limit(gauge), for_small = limit / SMALL_SHARE;

	return in_flight + min64(gauge->stored, limit / 2) + (size > for_small ? for_small : 0) <=
	    limit;
}

static int64_t
shortfall(const struct gauge *gauge, int64_t unwritten)
{
	return max64(unwritten - gauge->available, gauge->used - gauge->capacity);
}

/* Frees some of what nobody needs, since the worker may not be running. False if there is none. */
static bool
reclaim(void)
{
	int64_t last = shared->leftovers_at;

	thread_will_wait();
	return reclaim_trash() > 0 ||
	    (clock_steady() - last >= LEFTOVERS_EVERY &&
	        atomic_compare_exchange_strong(&shared->leftovers_at, &last, clock_steady()) &&
	        reclaim_leftovers() > 0);
}

static enum result
refuse_unfitting(const struct space *space)
{
	return refusals_note(space->bytes.is_crowded || space->inodes.is_crowded
	        ? SHORTAGE_OTHER_DATA
	        : SHORTAGE_IN_FLIGHT);
}

static enum result
refuse_unevictable(const struct eviction *eviction, enum shortage otherwise)
{
	return refusals_note(eviction->failures > 0               ? SHORTAGE_UNREMOVABLE
	        : s3_is_configured() && db_totals().artifacts > 0 ? SHORTAGE_NOT_IN_S3
	                                                          : otherwise);
}

enum result
admit_expect(int64_t size)
{
	struct space space;

	do {
		space = space_measure();
		if (can_fit(&space.bytes, size, size))
			return R_DONE;
	} while (reclaim());
	return refuse_unfitting(&space);
}

/* For an upload of `size` so far, of which `unwritten` are counted but not yet on the disk. */
static enum result
make_room(int64_t size, int64_t unwritten)
{
	struct eviction eviction = { 0 };

	for (enum result result = R_DONE;;) {
		struct space space = space_measure();
		struct room lacking = { shortfall(&space.bytes, unwritten),
			shortfall(&space.inodes, 0) };
		bool fits = can_fit(&space.bytes, space.bytes.in_flight, size) &&
		    can_fit(&space.inodes, space.inodes.in_flight, 0);

		if (fits && !room_is_any(lacking))
			return R_DONE; /* also if another was quicker to evict */
		if (result == R_MISSING)
			return refuse_unevictable(&eviction, SHORTAGE_OTHER_DATA);
		if (result != R_DONE)
			return result == R_FULL ? refusals_note(SHORTAGE_DATA_DIR) : result;
		if (reclaim())
			continue;
		if (!fits)
			return refuse_unfitting(&space);

		/* A file system may free blocks late or, under a snapshot, never. */
		if (eviction.freed.bytes > space.bytes.stored)
			return refusals_note(SHORTAGE_FILE_SYSTEM);
		eviction.measured = space_stored(space);
		result = evict_step(&eviction, lacking);
	}
}

enum result
admit_create(struct temp *temp)
{
	enum result result;

	WITH_ROOM(result, temp_create(temp));
	return result;
}

enum result
admit_append(struct temp *temp, bool is_part, const void *data, size_t size)
{
	int64_t before = temp->counted,
	        after = (temp->size + (int64_t)size + BLOCK - 1) / BLOCK * BLOCK;
	enum result result = R_DONE;

	/* Counted first, so that two uploads cannot both take the last of the room. */
	if (after > before) {
		temp_count(temp, after);
		result = make_room(is_part ? INT64_MAX : after, after - before);
	}
	for (int try = 0; result == R_DONE && !temp_append(temp, data, size); try++) {
		bool may_help = errno != EFBIG;

		if ((result = tree_fault("write", temp->path)) == R_FULL && may_help &&
		    admit_recover(try))
			result = R_DONE;
	}
	if (result != R_DONE)
		temp_count(temp, before);
	return result;
}

/* Then no eviction can help. */
static bool
is_data_dir_full(void)
{
	struct space space = space_of_disk(node_dir());
	struct stat data, storage;

	return (space.bytes.available <= 0 || space.inodes.available <= 0) &&
	    fstat(node_dir(), &data) == 0 && fstat(tree_dir(), &storage) == 0 &&
	    data.st_dev != storage.st_dev;
}

/* What may be evicted of a cache whose limit is only known from the file system's refusals. */
static int64_t
spare_bytes(void)
{
	struct gauge bytes = space_measure().bytes;

	if (bytes.stored + bytes.in_flight > shared->true_limit ||
	    clock_steady() - shared->true_limit_at > TRUE_LIMIT_LIFE) {
		shared->true_limit = bytes.stored + bytes.in_flight;
		shared->true_limit_at = clock_steady();
	}
	return bytes.stored - shared->true_limit / 2;
}

bool
admit_recover(int try)
{
	struct eviction eviction = { 0 };
	enum result result = R_DONE;

	if (try < RECOVERIES_MAX && reclaim())
		return true;
	if (is_data_dir_full()) {
		refusals_note(SHORTAGE_DATA_DIR);
		return false;
	}

	int64_t spare = try < RECOVERIES_MAX ? spare_bytes() : 0;

	/* That limit is in bytes, but new folders and files may have taken the last inodes. */
	if (spare <= 0 && try < RECOVERIES_MAX && space_measure().inodes.available < 0)
		return make_room(0, 0) == R_DONE;
	while (spare > 0 && eviction.files == 0 && result == R_DONE)
		result = evict_step(
		    &eviction, (struct room){ min64(spare, (spare / 32 + BLOCK) << try) });
	if (eviction.files > 0 || try < PLAIN_RETRIES)
		return true;
	if (result == R_MISSING)
		refuse_unevictable(&eviction, SHORTAGE_FILE_SYSTEM);
	else
		refusals_note(SHORTAGE_FILE_SYSTEM);
	return false;
}
