#include "store/index/facts.h"

#include "base/text.h"
#include "s3/s3.h"
#include "settings/settings.h"
#include "store/index/sql.h"

/* A bucket of the same name on another server is another bucket. */
#define BUCKETS                                                         \
	TEXT(settings.s3_bucket), TEXT(settings.s3_xcode_cache_bucket), \
	    TEXT(s3_is_configured() ? settings.s3_endpoint ?: settings.s3_host : NULL)

bool
facts_is_adopted(struct db *db)
{
	return db_number(db, "SELECT 1 FROM facts WHERE name = 'adopted'");
}

void
facts_set_adopted(struct db *db)
{
	db_run(db, "INSERT OR IGNORE INTO facts VALUES ('adopted', 'yes')");
}

bool
facts_match_buckets(struct db *db)
{
	return db_number(
	    db, "SELECT value = json_array(?1, ?2, ?3) FROM facts WHERE name = 'buckets'", BUCKETS);
}

void
facts_set_buckets(struct db *db, bool do_match)
{
	db_run(db, "DELETE FROM facts WHERE name = 'buckets'");
	if (do_match)
		db_run(db, "INSERT INTO facts VALUES ('buckets', json_array(?1, ?2, ?3))", BUCKETS);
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
