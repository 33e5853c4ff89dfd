#include "store/upkeep/inspect.h"

#include <errno.h>
#include <stdlib.h>

#include "base/file.h"
#include "base/text.h"
#include "settings/settings.h"
#include "store/objects/artifact.h"
#include "store/index/queue.h"
#include "store/index/schema.h"
#include "store/space/space.h"
#include "store/disk/tree.h"

#define STEP 256

/* Appends the first column of the statement's first row. */
static int
ask(sqlite3 *connection, const char *sql, struct buf *answer)
{
	sqlite3_stmt *statement;
	int code = sqlite3_prepare_v2(connection, sql, -1, &statement, NULL);

	if (code == SQLITE_OK && sqlite3_step(statement) == SQLITE_ROW)
		buf_puts(answer, db_text(statement, 0));
	return code != SQLITE_OK ? code : sqlite3_finalize(statement);
}

static int64_t
newest_format(enum db_name name)
{
	int64_t count = 0;

	for (const struct migration *step = migrations; step->sql != NULL; step++)
		count += text_equal(step->database, db_label(name));
	return count;
}

enum result
inspect_database(enum db_name name, struct buf *why)
{
	struct buf path = { 0 }, version = { 0 }, verdict = { 0 };
	enum result result = R_MISSING;
	sqlite3 *connection = NULL;
	struct stat file;
	int64_t format = 0;

	buf_printf(&path, "%s/%s.db", settings.data_dir, db_label(name));
	if (stat(path.data, &file) == -1 && errno == ENOENT)
		goto done;

	int code = sqlite3_open_v2(path.data, &connection, SQLITE_OPEN_READWRITE, NULL);
	if (code == SQLITE_OK && sqlite3_db_readonly(connection, "main"))
		code = SQLITE_READONLY;
	if (code == SQLITE_OK) {
		sqlite3_db_config(connection, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL);
		sqlite3_busy_timeout(connection, 5 * SECONDS);
		code = ask(connection, "PRAGMA user_version", &version);
	}
	if (code == SQLITE_OK)
		code = ask(connection, "PRAGMA quick_check(1)", &verdict);

	if (code != SQLITE_OK) {
		buf_puts(why, sqlite3_errstr(code));
		result = code == SQLITE_CORRUPT || code == SQLITE_NOTADB ? R_MISMATCH : R_FAILED;
	} else if (text_to_number(version.data, &format) && format > newest_format(name)) {
		buf_printf(why, "its format, %s, is newer than this Larder", version.data);
		result = R_TOO_LARGE;
	} else if (!text_equal(verdict.data, "ok")) {
		buf_puts(why, "it is corrupt");
		result = R_MISMATCH;
	} else {
		result = R_DONE;
	}
done:
	sqlite3_close(connection);
	buf_free(&verdict);
	buf_free(&version);
	buf_free(&path);
	return result;
}

/* What a crash leaves of an upload that was never acknowledged. The sweep will see to it. */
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
		return is_in_flight(&seal) && index_has_adopted(db) ? FOUND_SOUND : FOUND_NO_ROW;
	if (is_sealed && !(row.seal.has_sum && sha256_equal(row.seal.sum, seal.sum)))
		return is_in_flight(&seal) && seal.written_ns != row.seal.written_ns
		    ? FOUND_SOUND
		    : FOUND_WRONG_ROW;
	if (s3_is_configured() && !row.in_s3 && index_fits_buckets(db) &&
	    !db_number(db, "SELECT 1 FROM transfers WHERE id = ?1 AND direction = ?2", INT(key->id),
	        INT(PUSH)))
		return FOUND_NOT_QUEUED;
	return FOUND_SOUND;
}

static void
mend(struct db *db, const struct key *key, enum finding finding)
{
	if (finding == FOUND_NO_FILE)
		index_drop_file(db, key);
	else if (finding == FOUND_NOT_QUEUED)
		queue_push(db, key, true);
	else
		db_fail(db, index_adopt(db, key, FROM_DISK));
	space_recount(db);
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
	enum result result = tree_walk(NULL, check_file, (void *)inspection);

	return result == R_DONE ? check_rows(inspection) : result;
}
