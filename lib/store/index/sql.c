#include "store/index/sql.h"

#include <assert.h>
#include <errno.h>
#include <string.h>

#include "base/text.h"
#include "log.h"
#include "metrics.h"

bool
db_ok(const struct db *db)
{
	return db->result == R_DONE;
}

bool
db_is_writing(const struct db *db)
{
	return db->is_writer;
}

void
db_fail(struct db *db, enum result result)
{
	if (db_ok(db))
		db->result = result;
}

void
db_report(struct db *db, int code)
{
	/* SQLite keeps no errno of a commit that failed. */
	int cause = db->connection != NULL ? sqlite3_system_errno(db->connection) ?: errno : 0;
	bool is_io = code == SQLITE_IOERR || code == SQLITE_CANTOPEN;

	db->code = code;
	db_fail(db,
	    code == SQLITE_BUSY || code == SQLITE_PROTOCOL ? R_BUSY
	        : code == SQLITE_FULL || (is_io && (cause == ENOSPC || cause == EDQUOT))
	        ? R_FULL
	        : R_FAILED);
	if (code == SQLITE_BUSY && db->mode == DB_OPTIONAL)
		return;
	log_error("%s.db: %s%s%s", db_label(db->name),
	    code == SQLITE_BUSY ? sqlite3_errstr(code) : sqlite3_errmsg(db->connection),
	    is_io ? ": " : "", is_io ? strerror(cause) : "");
	metrics_count(COUNT_ERROR_DATABASE);
}

static sqlite3_stmt *
statement_for(struct db *db, const char *sql)
{
	sqlite3_stmt *statement = NULL;

	for (size_t i = 0; i < db->cached; i++) {
		if (db->cache[i].sql == sql) {
			sqlite3_reset(db->cache[i].statement);
			return db->cache[i].statement;
		}
	}

	int code = sqlite3_prepare_v2(db->connection, sql, -1, &statement, NULL);
	if (code != SQLITE_OK) {
		db_report(db, code);
		return NULL;
	}
	assert(db_is_writing(db) || sqlite3_stmt_readonly(statement));
	db->cache = xrealloc(db->cache, (db->cached + 1) * sizeof(*db->cache));
	db->cache[db->cached].sql = sql;
	db->cache[db->cached++].statement = statement;
	return statement;
}

sqlite3_stmt *
db_bind(struct db *db, const char *sql, const struct db_value *values)
{
	sqlite3_stmt *statement = db_ok(db) ? statement_for(db, sql) : NULL;

	for (int i = 1; db_ok(db) && values[i].type != 0; i++) {
		const struct db_value *value = &values[i];
		int code = value->type == SQLITE_INTEGER
		    ? sqlite3_bind_int64(statement, i, value->number)
		    : value->type == SQLITE_TEXT
		    ? sqlite3_bind_text(statement, i, value->data, -1, SQLITE_STATIC)
		    : sqlite3_bind_blob(
		          statement, i, value->data, (int)value->number, SQLITE_STATIC);

		if (code != SQLITE_OK)
			db_report(db, code);
	}
	return statement;
}

bool
db_row(struct db *db, sqlite3_stmt *statement)
{
	int code = db_ok(db) ? sqlite3_step(statement) : SQLITE_DONE;

	if (code != SQLITE_ROW && code != SQLITE_DONE)
		db_report(db, code);
	return code == SQLITE_ROW;
}

int64_t
db_changes(struct db *db, sqlite3_stmt *statement)
{
	while (db_row(db, statement))
		continue;
	return db_ok(db) ? sqlite3_changes(db->connection) : 0;
}

int64_t
db_first(struct db *db, sqlite3_stmt *statement)
{
	int64_t number = db_row(db, statement) ? sqlite3_column_int64(statement, 0) : 0;

	sqlite3_reset(statement);
	return number;
}

const char *
db_text(sqlite3_stmt *statement, int column)
{
	const unsigned char *text = sqlite3_column_text(statement, column);

	return text != NULL ? (const char *)text : "";
}

void
db_provenance(struct provenance *provenance, sqlite3_stmt *statement, int column)
{
	provenance->created_ns = sqlite3_column_int64(statement, column);
	text_copy(provenance->writer, sizeof(provenance->writer), db_text(statement, column + 1));
	text_copy(provenance->name, sizeof(provenance->name), db_text(statement, column + 2));
}
