/*
 * Transactions on the two SQLite databases.
 *
 * db_read and db_write lend the calling thread a connection with a transaction begun, and db_end
 * takes it back. The first error sticks: later statements do nothing and find nothing, and db_end
 * rolls back and reports it. So code in between reads straight through, and checks db_ok only
 * before it touches something outside the database.
 *
 * The write lock of metadata.db is also the lock on the tree of artifacts: files are published and
 * removed only inside its write transactions. Whoever needs both databases takes it first.
 */
#ifndef LARDER_DB_H
#define LARDER_DB_H

#include "base/base.h"
#include "result.h"

#include <sqlite3.h>

enum db_name { DB_METADATA, DB_KEY_VALUE, DB_COUNT };

enum db_mode {
	DB_DURABLE,  /* the commit is synced */
	DB_LAZY,     /* a power cut may undo the commit */
	DB_OPTIONAL, /* lazy, and gives up quickly and quietly if the lock is taken */
};

struct db;

/* Makes sure that both databases can be used, or exits. */
void db_start(void);

/* Closes this process's idle connections: before a fork, and at exit. */
void db_stop(void);

struct db *db_read(enum db_name name);
struct db *db_write(enum db_name name, enum db_mode mode);
enum result db_end(struct db *db);
bool db_ok(const struct db *db);

/* Makes the transaction fail with `result`, unless it has failed already. */
void db_fail(struct db *db, enum result result);

/* Between the steps of a long job, so that waiting writers get their turn. */
void db_give_way(void);

/* Can it be read, and is its file still in place? */
enum result db_check(enum db_name name);

/* Gives free pages back to the file system, in short steps. */
enum result db_vacuum(enum db_name name);

/* Moves the log into the database and empties it, if no reader is in the way. */
void db_checkpoint(enum db_name name);

/* The database and its log together. */
int64_t db_file_size(enum db_name name);
const char *db_label(enum db_name name);

/* Parameters. What they point to must last as long as the statement is in use. */
struct db_value {
	int type;
	int64_t number; /* or the size of a blob */
	const void *data;
};

#define INT(number_)                               \
	{                                          \
		SQLITE_INTEGER, (int64_t)(number_) \
	}
#define TEXT(text)                     \
	{                              \
		SQLITE_TEXT, 0, (text) \
	}
#define BLOB(data, size)                             \
	{                                            \
		SQLITE_BLOB, (int64_t)(size), (data) \
	}

/* Binds the values to ?1, ?2... of `sql`, a literal: statements are cached by its address. */
#define db_query(db, sql, ...) \
	db_bind(db, sql, (const struct db_value[]){ { 0 }, ##__VA_ARGS__, { 0 } })

/* Runs a statement, and returns how many rows it changed. */
#define db_run(db, ...) db_changes(db, db_query(db, __VA_ARGS__))

/* The first column of the first row, or 0. */
#define db_number(db, ...) db_first(db, db_query(db, __VA_ARGS__))

/* Steps to the next row. */
bool db_row(struct db *db, sqlite3_stmt *statement);

/* A text column; "" for NULL. */
const char *db_text(sqlite3_stmt *statement, int column);

sqlite3_stmt *db_bind(struct db *db, const char *sql, const struct db_value *values);
int64_t db_changes(struct db *db, sqlite3_stmt *statement);
int64_t db_first(struct db *db, sqlite3_stmt *statement);

#endif
