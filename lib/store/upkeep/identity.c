#include "store/upkeep/identity.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/file.h"
#include "base/text.h"
#include "log.h"
#include "node.h"
#include "s3/s3.h"
#include "settings/settings.h"
#include "store/bucket/buckets.h"
#include "store/disk/marker.h"
#include "store/disk/tree.h"
#include "store/disk/walk.h"
#include "store/index/facts.h"
#include "store/index/index.h"
#include "store/objects/flush.h"
#include "store/space/admit.h"
#include "store/upkeep/scan.h"

#define UNUSABLE_DATABASE "The metadata database is unusable"

enum verdict {
	DISK_KNOWN,
	DISK_UNRECORDED, /* ours, but the marker or the database does not say so yet */
	DISK_INHERITED,  /* from a database that was lost, or is another's at the same path */
	DISK_EMPTY,

	/* These are refused. */
	DISK_UNKNOWN,
	DISK_OF_OTHER_NODE,
	DISK_ELSEWHERE,
	DISK_IN_USE,
	DISK_UNREADABLE,
	DISK_NO_DATABASE,
};

static const char *const refusals[] = {
	[DISK_UNKNOWN] =
	    "STORAGE_DIR holds artifacts, but is not the disk that this node used last. Nothing on it"
	    " has been deleted. Mount the right disk, or run `larderctl adopt` to use this one",
	[DISK_OF_OTHER_NODE] =
	    "STORAGE_DIR belongs to a node with another DATA_DIR, which its .larder/marker names."
	    " Correct the settings, or run `larderctl adopt` to take it over",
	[DISK_ELSEWHERE] =
	    "STORAGE_DIR is empty, and is not the folder that the pool uses. If the disk is new, start the pool first."
	    " Otherwise use the service's settings, as with --config",
	[DISK_IN_USE] =
	    "STORAGE_DIR is in use by a node with another DATA_DIR. Give each node its own",
	[DISK_UNREADABLE] = "The storage folder cannot be read or written",
	[DISK_NO_DATABASE] = UNUSABLE_DATABASE,
};

/* What is at STORAGE_DIR. */
struct disk {
	int fd;
	struct marker marker;
	char data_dir[PATH_MAX]; /* this node's */
};

static bool
has_database(const char *data_dir)
{
	char path[PATH_MAX + 16];

	text_format(path, sizeof(path), "%s/metadata.db", data_dir);
	return access(path, F_OK) == 0;
}

/* A bind mount gives one folder two paths. */
static bool
is_own_data_dir(const char *path)
{
	struct stat named, own;

	return stat(path, &named) == 0 && fstat(node_dir(), &own) == 0 &&
	    file_identity(&named) == file_identity(&own);
}

/* Opens `disk->fd`, which the caller closes. */
static enum verdict
examine(struct disk *disk, bool is_pool)
{
	const struct marker *marker = &disk->marker;

	disk->fd = open(tree_path(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (disk->fd == -1 || !marker_read(&disk->marker, disk->fd) ||
	    realpath(settings.data_dir, disk->data_dir) == NULL) {
		tree_fault("read", TREE_OWN);
		return DISK_UNREADABLE;
	}

	struct db *db = db_read(DB_METADATA);
	bool is_known = facts_is(db, FACT_DISK, marker->id),
	     is_first = facts_is(db, FACT_DISK, NULL);
	bool is_same_path = facts_is(db, FACT_STORAGE_DIR, tree_path());
	if (db_end(db) != R_DONE)
		return DISK_NO_DATABASE;

	/* A DATA_DIR that was moved keeps its disk; one that was copied does not get it. */
	bool is_others = marker->id[0] != '\0' && !is_own_data_dir(marker->data_dir);
	if (!marker_lock(disk->fd))
		return DISK_IN_USE;
	if (is_others && (!is_known || has_database(marker->data_dir)))
		return DISK_OF_OTHER_NODE;
	if (is_known && !is_others && is_same_path)
		return DISK_KNOWN;
	if (is_known || (marker->id[0] == '\0' && tree_is_claimed(disk->fd)))
		return DISK_UNRECORDED;

	enum result walked = walk_find_any(disk->fd);
	if (walked == R_MISSING && is_pool && faccessat(disk->fd, ".", W_OK, AT_EACCESS) == -1)
		return DISK_UNREADABLE; /* taking it would cost the index, and then fail */
	if (walked == R_MISSING)
		return is_pool || ((is_first || is_same_path) && db_totals().artifacts == 0)
		    ? DISK_EMPTY
		    : DISK_ELSEWHERE;
	if (is_first)
		return DISK_INHERITED;
	return walked == R_DONE ? DISK_UNKNOWN : DISK_UNREADABLE;
}

/* The rows describe another disk. Its id goes too, so that it is not taken for known again. */
static enum result
forget_files(void)
{
	enum result result = R_DONE;

	for (bool has_more = true; has_more && result == R_DONE; db_yield()) {
		struct db *db = db_write(DB_METADATA, DB_LAZY);

		facts_set(db, FACT_DISK, "none");
		facts_set_cursor(db, "files", NULL);
		has_more = index_drop_some_files(db);
		result = db_end(db);
	}
	return result;
}

/* The marker comes first: a database never names a disk that does not know it. */
static enum result
record(struct disk *disk, bool keeps_id, bool is_empty)
{
	if (!keeps_id || disk->marker.id[0] == '\0')
		text_format(disk->marker.id, sizeof(disk->marker.id), "%" PRId64, random_id());
	text_copy(disk->marker.data_dir, sizeof(disk->marker.data_dir), disk->data_dir);
	if (!marker_write(&disk->marker, disk->fd))
		return tree_fault("write to", TREE_OWN);

	struct db *db = db_write(DB_METADATA, DB_DURABLE);
	facts_set(db, FACT_DISK, disk->marker.id);
	facts_set(db, FACT_STORAGE_DIR, tree_path());
	if (is_empty)
		facts_set(db, FACT_ADOPTED, ADOPTED_ALL);
	return db_end(db);
}

static enum verdict
claim(struct disk *disk, enum verdict verdict)
{
	enum result result;

	if (verdict > DISK_EMPTY) {
		if (verdict != DISK_NO_DATABASE && verdict != DISK_UNREADABLE)
			tree_disclaim();
		return verdict;
	}
	tree_claim(disk->fd);

	/* It can be used unrecorded, as when it is full: the next check tries again. */
	if (verdict == DISK_UNRECORDED || verdict == DISK_INHERITED)
		WITH_ROOM(result, record(disk, verdict == DISK_UNRECORDED, false));
	if (verdict != DISK_EMPTY)
		return DISK_KNOWN;

	if (db_totals().artifacts > 0)
		log_warning("%s is a new, empty disk; the %" PRId64
		            " artifacts of the last are not here",
		    tree_path(), db_totals().artifacts);
	result = forget_files() ?: record(disk, false, true);
	return result == R_DONE ? DISK_KNOWN : DISK_UNREADABLE;
}

const char *
identity_check_disk(bool is_pool)
{
	struct disk disk;
	enum verdict verdict = examine(&disk, is_pool);

	if (verdict != DISK_KNOWN || !tree_is_claimed(disk.fd)) {
		int lock = lock_take("disk", LOCK_EXCLUSIVE);

		file_close(disk.fd);
		verdict = claim(&disk, examine(&disk, is_pool));
		lock_release(lock);
	}
	file_close(disk.fd);
	return refusals[verdict];
}

static const char *
compare_buckets(bool is_pool, enum bucket_change *change)
{
	struct db *db = db_read(DB_METADATA);

	*change = facts_compare_buckets(db);
	if (db_end(db) != R_DONE)
		return UNUSABLE_DATABASE;
	if (*change == BUCKETS_DROPPED)
		return "This store has a bucket, but the settings name none. Use the service's settings, as with"
		       " --config; or to do without the bucket, run `larderctl adopt --drop-bucket`";
	if (*change == BUCKETS_OTHER && !is_pool)
		return "The settings name another bucket than the pool's. Use the service's settings, as with"
		       " --config; or to change the bucket, restart the pool first";
	return NULL;
}

/* With no file on disk there is nothing to queue, and eviction need not wait for the worker. */
static enum result
record_buckets(void)
{
	struct db *db = db_write(DB_METADATA, DB_DURABLE);

	facts_record_buckets(db);

	enum result result = db_end(db);
	return result == R_DONE && db_totals().artifacts == 0 ? buckets_follow_settings() : result;
}

const char *
identity_check_buckets(bool is_pool)
{
	enum bucket_change change;
	const char *refusal = compare_buckets(is_pool, &change);

	if (refusal == NULL && is_pool && change != BUCKETS_SAME)
		record_buckets();
	return refusal;
}

const char *
identity_problem(bool is_pool)
{
	struct disk disk;
	const char *refusal = refusals[examine(&disk, is_pool)];

	file_close(disk.fd);
	return refusal ?: compare_buckets(is_pool, &(enum bucket_change){ 0 });
}

/* The disk is recorded only once its outdated files are gone: until then nobody serves from it. */
static const char *
adopt_disk(progress_fn *go_on)
{
	int lock = lock_take("disk", LOCK_EXCLUSIVE);
	struct disk disk;
	enum verdict verdict = claim(&disk, examine(&disk, true));
	bool is_switch = verdict == DISK_UNKNOWN || verdict == DISK_OF_OTHER_NODE;
	enum result result = R_DONE;

	if (is_switch) {
		tree_claim(disk.fd);
		result = forget_files();
	}
	lock_release(lock);
	if (is_switch || verdict == DISK_KNOWN) {
		result = result ?: flush_recover() ?: scan_adopt(go_on);
		verdict = DISK_KNOWN;
	}
	if (is_switch && result == R_DONE)
		result = record(&disk, false, false);
	file_close(disk.fd);
	return result == R_DONE
	    ? refusals[verdict]
	    : "Not everything could be adopted; the log says why. Mend that, and try again";
}

const char *
identity_adopt(bool drop_bucket, progress_fn *go_on)
{
	enum bucket_change change;
	const char *refusal = compare_buckets(false, &change);

	if (drop_bucket && s3_is_configured())
		return "The settings still name a bucket. Remove S3_BUCKET first";
	if (refusal != NULL && !(drop_bucket && change == BUCKETS_DROPPED))
		return refusal;

	int lock = lock_take("orphans", LOCK_EXCLUSIVE);
	refusal = adopt_disk(go_on);
	lock_release(lock);
	if (refusal == NULL && drop_bucket &&
	    (record_buckets() ?: buckets_follow_settings()) != R_DONE)
		return UNUSABLE_DATABASE;
	return refusal;
}
