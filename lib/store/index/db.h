/*
 * Transactions on the two SQLite databases.
 *
 * db_read and db_write lend the calling thread a connection with a transaction begun, and db_end
 * takes it back. The first error sticks: later statements do nothing and find nothing, and db_end
 * rolls back and reports it. So code in between reads straight through, and checks db_ok only
 * before it touches something outside the database.
 *
 * The write lock of metadata.db is also the lock on the tree of artifacts: files are published and
 * removed only inside its write transactions. Whoever needs both databases takes it first. It is
 * refused to a process that has not yet noticed that the disk was replaced.
 */
#ifndef LARDER_DB_H
#define LARDER_DB_H

#include "store/index/schema.h"

enum db_mode {
	DB_DURABLE,  /* the commit is synced */
	DB_LAZY,     /* a power cut may undo the commit */
	DB_OPTIONAL, /* lazy, and gives up quickly and quietly if the lock is taken */
};

struct db;

/* Before anything uses SQLite. */
void db_configure(void);

/* Makes sure that both databases can be used, or exits. `disk_size` is that of DATA_DIR. */
void db_start(int64_t disk_size);

/* Closes this process's idle connections: before a fork, and at exit. */
void db_stop(void);

struct db *db_read(enum db_name name);
struct db *db_write(enum db_name name, enum db_mode mode);
enum result db_end(struct db *db);

bool db_ok(const struct db *db);
bool db_is_writing(const struct db *db);

/* Makes the transaction fail with `result`, unless it has failed already. */
void db_fail(struct db *db, enum result result);

/* Between the steps of a long job, so that waiting writers get the lock. */
void db_yield(void);

/* Can it be read, and is its file still in place? */
enum result db_check(enum db_name name);

/* Gives free pages back to the file system, in short steps. */
enum result db_vacuum(enum db_name name);

/* Moves the log into the database and empties it, if no reader is in the way. */
void db_checkpoint(enum db_name name);

/* The database and its log together. */
int64_t db_file_size(enum db_name name);

/* What the index says is on disk, as of the last commit. Reading it costs no query. */
struct totals {
	int64_t artifacts, disk_bytes, folders, parts, part_bytes;
};

struct totals db_totals(void);

#endif
