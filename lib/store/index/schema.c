#include "store/index/schema.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <sqlite3.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/text.h"
#include "log.h"
#include "metrics.h"
#include "node.h"
#include "settings/settings.h"

#define OPEN_TIMEOUT (5 * SECONDS)

static metric *epochs;

const char *
db_label(enum db_name name)
{
	return name == DB_METADATA ? "metadata" : "key_value";
}

void
schema_start(void)
{
	epochs = region_map("databases", DB_COUNT * sizeof(*epochs), 1, NULL);
}

int64_t
schema_epoch(enum db_name name)
{
	return epochs[name];
}

/* With the database's lock held. */
static void
replace(enum db_name name, bool keep_a_copy)
{
	static const char *const suffixes[] = { "", "-wal", "-shm" };
	char from[64], to[64];

	for (size_t i = 0; i < COUNT(suffixes); i++) {
		text_format(from, sizeof(from), "%s.db%s", db_label(name), suffixes[i]);
		text_format(to, sizeof(to), "%s.db.corrupt%s", db_label(name), suffixes[i]);
		if (!keep_a_copy || renameat(node_dir(), from, node_dir(), to) == -1)
			unlinkat(node_dir(), from, 0);
	}
	epochs[name]++;
	if (keep_a_copy) {
		log_error("%s.db is corrupt: it is set aside as %s.db.corrupt and will be rebuilt",
		    db_label(name), db_label(name));
		metrics_count(COUNT_DATABASE_REBUILDS);
	}
}

void
schema_give_up(enum db_name name, int64_t epoch, bool is_corrupt)
{
	int lock = lock_take(db_label(name), LOCK_EXCLUSIVE);

	if (lock != -1 && epochs[name] == epoch) {
		if (is_corrupt)
			replace(name, true);
		else
			epochs[name]++;
	}
	lock_release(lock);
}

/* The first column of the statement's first row, as a number. */
static int
ask(sqlite3 *connection, const char *sql, int *answer)
{
	sqlite3_stmt *statement;
	int code = sqlite3_prepare_v2(connection, sql, -1, &statement, NULL);

	if (code == SQLITE_OK && sqlite3_step(statement) == SQLITE_ROW)
		*answer = sqlite3_column_int(statement, 0);
	return code != SQLITE_OK ? code : sqlite3_finalize(statement);
}

int
schema_newest_format(enum db_name name)
{
	int count = 0;

	for (const struct migration *step = migrations; step->sql != NULL; step++)
		count += text_equal(step->database, db_label(name));
	return count;
}

/* Runs, each in a transaction of its own, the migrations after `version`. */
static int
migrate(sqlite3 *connection, enum db_name name, int version)
{
	int code = SQLITE_OK, number = 0;

	if (version == 0)
		code = sqlite3_exec(connection,
		    "PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL", NULL, NULL,
		    NULL);
	for (const struct migration *step = migrations; step->sql != NULL && code == SQLITE_OK;
	     step++) {
		struct buf script = { 0 };

		if (!text_equal(step->database, db_label(name)) || ++number <= version)
			continue;
		buf_printf(&script, "BEGIN IMMEDIATE; %s PRAGMA user_version = %d; COMMIT",
		    step->sql, number);
		code = sqlite3_exec(connection, script.data, NULL, NULL, NULL);
		buf_free(&script);
	}
	return code;
}

static sqlite3 *
open_file(enum db_name name, const char *path, bool *is_corrupt)
{
	sqlite3 *connection = NULL;
	int version = 0, known = schema_newest_format(name);
	struct stat file;

	/* The log of a database that was lost must not be taken for the new one's. */
	if (stat(path, &file) == 0 ? file.st_size == 0 : errno == ENOENT)
		replace(name, false);

	int code = sqlite3_open_v2(path, &connection,
	    SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_NOMUTEX, NULL);
	if (code == SQLITE_OK)
		code = sqlite3_busy_timeout(connection, OPEN_TIMEOUT);
	if (code == SQLITE_OK)
		code =
		    sqlite3_wal_autocheckpoint(connection, 0); /* db.c does that, with its lock */
	if (code == SQLITE_OK)
		code = ask(connection, "PRAGMA user_version", &version);
	if (code == SQLITE_OK)
		code = migrate(connection, name, version);
	if (code == SQLITE_OK)
		code = sqlite3_exec(connection,
		    "PRAGMA cache_size = -256; PRAGMA temp_store = MEMORY", NULL, NULL, NULL);
	if (code == SQLITE_OK && version <= known)
		return connection;

	if (code == SQLITE_OK)
		log_error("%s has format %d, newer than this Larder's %d: upgrade Larder", path,
		    version, known);
	else
		log_error("cannot open %s: %s", path, sqlite3_errmsg(connection));
	*is_corrupt = code == SQLITE_CORRUPT || code == SQLITE_NOTADB;
	sqlite3_close(connection);
	return NULL;
}

sqlite3 *
schema_connect(enum db_name name, int64_t *epoch)
{
	char path[PATH_MAX];
	bool is_corrupt = false;
	int lock = lock_take(db_label(name), LOCK_EXCLUSIVE);

	if (lock == -1)
		return NULL;
	text_format(path, sizeof(path), "%s/%s.db", settings.data_dir, db_label(name));
	sqlite3 *connection = open_file(name, path, &is_corrupt);
	if (is_corrupt) {
		replace(name, true);
		connection = open_file(name, path, &is_corrupt);
	}
	*epoch = epochs[name];
	lock_release(lock);
	return connection;
}

void
schema_disconnect(enum db_name name, sqlite3 *connection, int64_t epoch)
{
	if (epoch != epochs[name])
		sqlite3_db_config(connection, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL);
	sqlite3_close(connection);
}

int
schema_format(enum db_name name)
{
	sqlite3 *connection = NULL;
	char path[PATH_MAX];
	int version = -1;

	text_format(path, sizeof(path), "%s/%s.db", settings.data_dir, db_label(name));
	if (sqlite3_open_v2(path, &connection, SQLITE_OPEN_READWRITE, NULL) == SQLITE_OK) {
		sqlite3_db_config(connection, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL);
		sqlite3_busy_timeout(connection, OPEN_TIMEOUT);
		ask(connection, "PRAGMA user_version", &version);
	}
	sqlite3_close(connection);
	return version;
}

enum result
schema_inspect(enum db_name name, struct buf *why)
{
	sqlite3 *connection = NULL;
	int version = 0, is_sound = 0;
	char path[PATH_MAX];

	text_format(path, sizeof(path), "%s/%s.db", settings.data_dir, db_label(name));
	if (access(path, F_OK) == -1 && errno == ENOENT)
		return R_MISSING;

	int code = sqlite3_open_v2(path, &connection, SQLITE_OPEN_READWRITE, NULL);
	if (code == SQLITE_OK && sqlite3_db_readonly(connection, "main"))
		code = SQLITE_READONLY;
	if (code == SQLITE_OK) {
		sqlite3_db_config(connection, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL);
		sqlite3_busy_timeout(connection, OPEN_TIMEOUT);
		code = ask(connection, "PRAGMA user_version", &version);
	}
	if (code == SQLITE_OK)
		code = ask(
		    connection, "SELECT quick_check = 'ok' FROM pragma_quick_check(1)", &is_sound);
	sqlite3_close(connection);

	if (code != SQLITE_OK) {
		buf_puts(why, sqlite3_errstr(code));
		return code == SQLITE_CORRUPT || code == SQLITE_NOTADB ? R_MISMATCH : R_FAILED;
	}
	if (version > schema_newest_format(name)) {
		buf_printf(why, "its format, %d, is newer than this Larder", version);
		return R_TOO_LARGE;
	}
	if (!is_sound)
		buf_puts(why, "it is corrupt");
	return is_sound ? R_DONE : R_MISMATCH;
}
