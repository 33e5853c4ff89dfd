#include "store/upkeep/inspect.h"

#include <stdlib.h>

#include "base/file.h"
#include "node.h"
#include "settings/settings.h"
#include "store/disk/tree.h"
#include "store/disk/walk.h"
#include "store/index/facts.h"
#include "store/index/files.h"
#include "store/index/transfers.h"
#include "store/objects/artifact.h"

#define STEP 256

void
inspect_replace_if_corrupt(enum db_name name)
{
	struct buf why = { 0 };

	if (schema_inspect(name, &why) == R_MISMATCH)
		schema_give_up(name, schema_epoch(name), true);
	buf_free(&why);
}

/* A crash can leave the file of an upload that was never acknowledged. The scan removes it later.
 */
static bool
is_in_flight(const struct seal *seal)
{
	return seal->has_sum &&
	    seal->written_ns / 1000000 > clock_wall() - settings.orphan_safety_window;
}

static enum finding
compare_with_row(struct db *db, const struct key *key)
{
	struct index_entry row;
	struct stat file;
	struct seal seal;
	int fd;

	index_find(db, key, &row);
	enum result result = tree_open_file(key, &fd, &file);
	if (result != R_DONE)
		return result != R_MISSING ? FOUND_UNREADABLE
		    : row.on_disk          ? FOUND_NO_FILE
		                           : FOUND_SOUND;

	bool is_sealed = seal_read(&seal, fd, &file);
	file_close(fd);
	if (!row.on_disk)
		return is_in_flight(&seal) && facts_is_adopted(db) ? FOUND_SOUND : FOUND_NO_ROW;
	if (is_sealed && !(row.seal.has_sum && sha256_equal(row.seal.sum, seal.sum)))
		return is_in_flight(&seal) && seal.written_ns != row.seal.written_ns
		    ? FOUND_SOUND
		    : FOUND_WRONG_ROW;
	if (s3_is_configured() && !row.in_s3 && facts_match_buckets(db) &&
	    !transfers_has_upload(db, key))
		return FOUND_NOT_QUEUED;
	return FOUND_SOUND;
}

static void
mend(struct db *db, const struct key *key, enum finding finding)
{
	if (finding == FOUND_NO_FILE)
		index_drop_file(db, key);
	else if (finding == FOUND_NOT_QUEUED)
		transfers_add_upload(db, key, true);
	else
		db_fail(db, files_adopt(db, key, FROM_DISK, NULL));
}

/* What looks wrong may be an upload or an eviction under way: look again, with the lock. */
static enum finding
check_row(const struct inspection *inspection, const struct key *key, bool *is_repaired)
{
	struct db *db = db_read(DB_METADATA);
	enum finding finding = compare_with_row(db, key);

	if (db_end(db) == R_DONE && finding == FOUND_SOUND)
		return finding;

	db = db_write(DB_METADATA, DB_DURABLE);
	finding = compare_with_row(db, key);
	bool will_mend =
	    inspection->repair && finding != FOUND_SOUND && finding != FOUND_UNREADABLE;
	if (will_mend && db_ok(db))
		mend(db, key, finding);
	if (db_end(db) != R_DONE)
		return FOUND_UNREADABLE;
	*is_repaired = will_mend;
	return finding;
}

static bool
check_file(void *arg, const char *path, const struct key *key)
{
	const struct inspection *inspection = arg;
	enum finding finding = FOUND_UNREADABLE;
	bool is_repaired = false;
	struct stat file;

	if (key == NULL)
		return true;

	enum result result = artifact_inspect(key);
	if (result == R_DONE || result == R_MISSING) {
		finding = check_row(inspection, key, &is_repaired);
	} else if (result == R_MISMATCH) {
		finding = FOUND_DAMAGED;
		is_repaired =
		    inspection->repair && !artifact_is_sound(key) && !tree_has_file(key, &file);
	}
	inspection->report(inspection->arg, key, finding, is_repaired);
	return true;
}

static enum result
check_rows(const struct inspection *inspection)
{
	struct key *keys = xmalloc(STEP * sizeof(*keys));
	enum result result = R_DONE;
	int64_t after = 0;
	struct stat file;

	for (size_t count = STEP; count == STEP && result == R_DONE;) {
		struct db *db = db_read(DB_METADATA);

		count = index_next_files(db, &after, keys, STEP);
		result = db_end(db);
		for (size_t i = 0; i < count; i++) {
			bool is_repaired = false;

			if (!tree_has_file(&keys[i], &file) &&
			    check_row(inspection, &keys[i], &is_repaired) == FOUND_NO_FILE)
				inspection->report(
				    inspection->arg, &keys[i], FOUND_NO_FILE, is_repaired);
		}
	}
	free(keys);
	return result;
}

enum result
inspect_artifacts(const struct inspection *inspection)
{
	int lock = lock_take("orphans", LOCK_EXCLUSIVE);
	struct walk walk = { check_file, (void *)inspection };

	if (lock != -1)
		walk_artifacts(&walk, tree_dir(), NULL);

	enum result result = lock != -1 ? walk.fault : R_BUSY;
	if (result == R_DONE)
		result = check_rows(inspection);
	lock_release(lock);
	return result;
}
