/* Running statements in a transaction. Only the files of this folder include it. */
#ifndef LARDER_SQL_H
#define LARDER_SQL_H

#include "store/disk/provenance.h"
#include "store/index/db.h"

#include <sqlite3.h>

struct db {
	enum db_name name;
	sqlite3 *connection; /* NULL until needed, and after a fault */
	int64_t epoch;
	struct {
		const char *sql;
		sqlite3_stmt *statement;
	} * cache;
	size_t cached;
	bool is_writer, syncs;

	enum db_mode mode;
	int64_t deadline;
	enum result result;
	int code; /* SQLite's, if it was SQLite that failed */
};

/* Logs a code of SQLite's, and makes the transaction fail. */
void db_report(struct db *db, int code);

/* Parameters. What they point to must last as long as the statement is in use. */
struct db_value {
	int type;
	int64_t number; /* or the size of a blob */
	const void *data;
};

/* clang-format off */
#define INT(number) { SQLITE_INTEGER, (int64_t)(number) }
#define TEXT(text) { SQLITE_TEXT, 0, (text) }
#define BLOB(data, size) { SQLITE_BLOB, (int64_t)(size), (data) }
#define PROVENANCE(of) INT((of)->created_ns), TEXT((of)->writer), TEXT((of)->name)
/* clang-format on */

/* Binds the values to ?1, ?2... of `sql`, a literal: statements are cached by its address. */
#define db_query(db, sql, ...) \
	db_bind(db, sql, (const struct db_value[]){ { 0 }, ##__VA_ARGS__, { 0 } })

/* Runs a statement, in a write transaction if it changes anything, and counts the rows changed. */
#define db_run(db, ...) db_changes(db, db_query(db, __VA_ARGS__))

/* The first column of the first row, or 0. */
#define db_number(db, ...) db_first(db, db_query(db, __VA_ARGS__))

/* Steps to the next row. */
bool db_row(struct db *db, sqlite3_stmt *statement);

/* A text column; "" for NULL. */
const char *db_text(sqlite3_stmt *statement, int column);

/* Three columns from this one on, in the order of PROVENANCE. */
void db_provenance(struct provenance *provenance, sqlite3_stmt *statement, int column);

sqlite3_stmt *db_bind(struct db *db, const char *sql, const struct db_value *values);
int64_t db_changes(struct db *db, sqlite3_stmt *statement);
int64_t db_first(struct db *db, sqlite3_stmt *statement);

#endif
