#include "store/index/facts.h"

#include "base/text.h"
#include "s3/s3.h"
#include "settings/settings.h"
#include "store/index/sql.h"

/* The same name on another server, or with another prefix, is another bucket. */
#define BUCKETS_JSON "json_array(?1, ?2, ?3 || coalesce(' ' || ?4, ''))"
#define BUCKETS                                                                         \
	TEXT(settings.s3_bucket), TEXT(settings.s3_xcode_cache_bucket),                 \
	    TEXT(s3_is_configured() ? settings.s3_endpoint ?: settings.s3_host : NULL), \
	    TEXT(settings.s3_prefix)

static const char *const names[] = {
	[FACT_ADOPTED] = "adopted",
	[FACT_DISK] = "disk",
	[FACT_STORAGE_DIR] = "storage_dir",
	[FACT_HEARD] = "heard",
};

bool
facts_is(struct db *db, enum fact fact, const char *value)
{
	return db_number(db, "SELECT (SELECT value FROM facts WHERE name = ?1) IS ?2",
	    TEXT(names[fact]), TEXT(value));
}

void
facts_set(struct db *db, enum fact fact, const char *value)
{
	db_run(db, "DELETE FROM facts WHERE name = ?1", TEXT(names[fact]));
	if (value != NULL)
		db_run(db, "INSERT INTO facts VALUES (?1, ?2)", TEXT(names[fact]), TEXT(value));
}

int64_t
facts_number(struct db *db, enum fact fact)
{
	return db_number(db, "SELECT value FROM facts WHERE name = ?1", TEXT(names[fact]));
}

void
facts_set_number(struct db *db, enum fact fact, int64_t number)
{
	db_run(db, "INSERT OR REPLACE INTO facts VALUES (?1, ?2)", TEXT(names[fact]), INT(number));
}

bool
facts_is_adopted(struct db *db)
{
	return facts_is(db, FACT_ADOPTED, ADOPTED_ALL);
}

enum bucket_change
facts_compare_buckets(struct db *db)
{
	sqlite3_stmt *row = db_query(db,
	    "SELECT value = " BUCKETS_JSON
	    ", json_extract(value, '$[0]') IS NULL, name = 'buckets' FROM facts"
	    " WHERE name IN ('pool_buckets', 'buckets') ORDER BY name DESC",
	    BUCKETS);

	if (!db_row(db, row))
		return BUCKETS_UNRECORDED;
	if (sqlite3_column_int(row, 0))
		return sqlite3_column_int(row, 2) ? BUCKETS_UNRECORDED : BUCKETS_SAME;
	return s3_is_configured() || sqlite3_column_int(row, 1) ? BUCKETS_OTHER : BUCKETS_DROPPED;
}

void
facts_record_buckets(struct db *db)
{
	db_run(
	    db, "INSERT OR REPLACE INTO facts VALUES ('pool_buckets', " BUCKETS_JSON ")", BUCKETS);
}

bool
facts_match_buckets(struct db *db)
{
	return db_number(
	    db, "SELECT value = " BUCKETS_JSON " FROM facts WHERE name = 'buckets'", BUCKETS);
}

void
facts_set_buckets(struct db *db, bool do_match)
{
	db_run(db, "DELETE FROM facts WHERE name = 'buckets'");
	if (do_match)
		db_run(db, "INSERT INTO facts VALUES ('buckets', " BUCKETS_JSON ")", BUCKETS);
}

/* It is in `totals`, whose page every upload writes anyway. */
int64_t
facts_redo_applied(struct db *db)
{
	return db_number(db, "SELECT redo_applied FROM totals");
}

void
facts_set_redo_applied(struct db *db, int64_t number)
{
	db_run(db, "UPDATE totals SET redo_applied = ?1", INT(number));
}

void
facts_get_cursor(struct db *db, const char *pass, char *position, size_t room)
{
	sqlite3_stmt *row =
	    db_query(db, "SELECT position FROM orphan_scan_cursors WHERE pass = ?1", TEXT(pass));

	text_copy(position, room, db_row(db, row) ? db_text(row, 0) : "");
}

void
facts_set_cursor(struct db *db, const char *pass, const char *position)
{
	db_run(db, "DELETE FROM orphan_scan_cursors WHERE pass = ?1", TEXT(pass));
	if (position != NULL)
		db_run(db, "INSERT INTO orphan_scan_cursors VALUES (?1, ?2)", TEXT(pass),
		    TEXT(position));
}

bool
facts_has_cursor(struct db *db)
{
	return db_number(db, "SELECT 1 FROM orphan_scan_cursors");
}
