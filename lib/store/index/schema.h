/* Opening a database file: creating it, migrating it, and replacing it when it is corrupt. */
#ifndef LARDER_SCHEMA_H
#define LARDER_SCHEMA_H

#include "base/buf.h"
#include "result.h"

enum db_name { DB_METADATA, DB_KEY_VALUE, DB_COUNT };

struct sqlite3;

/* Generated from sql/. A database's version is the number of its migrations that have run. */
struct migration {
	const char *database, *sql;
};

extern const struct migration migrations[];

void schema_start(void);
int schema_newest_format(enum db_name name);
const char *db_label(enum db_name name);

/* Counts the times the file has been replaced. A connection from an earlier epoch is void. */
int64_t schema_epoch(enum db_name name);

/* Returns NULL, having logged why, if the database cannot be used. */
struct sqlite3 *schema_connect(enum db_name name, int64_t *epoch);

/* Closes a connection. If its file has been replaced, it leaves the new one alone. */
void schema_disconnect(enum db_name name, struct sqlite3 *connection, int64_t epoch);

/* The file of this epoch is corrupt, or has been moved: the next connection starts afresh. */
void schema_give_up(enum db_name name, int64_t epoch, bool is_corrupt);

/* The format of a database, without migrating it; -1 if there is none, or it cannot be read. */
int schema_format(enum db_name name);

/*
 * Reads a whole database, on a connection of its own that changes nothing and needs no store_open.
 * R_MISSING if there is none yet, R_MISMATCH if it is corrupt, R_TOO_LARGE if its format is newer
 * than this program. `why` gets the details.
 */
enum result schema_inspect(enum db_name name, struct buf *why);

#endif
