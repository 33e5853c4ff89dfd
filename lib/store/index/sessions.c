#include "store/index/sessions.h"

#include "base/clock.h"
#include "settings/settings.h"
#include "store/index/sql.h"

#define IS_OPEN "(boot_id = ?1 AND touched_at > ?2)"
#define OPEN_NOW TEXT(clock_boot_id()), INT(clock_steady() - settings.multipart_idle_timeout)

bool
sessions_add(struct db *db, const char *id, const struct key *key)
{
	struct project project = key_project(key);

	return db_run(db,
	           "INSERT INTO multipart_sessions (id, project, key, boot_id, touched_at) SELECT ?3, ?4, ?5, ?1, ?6"
	           " WHERE (SELECT count(*) FROM multipart_sessions WHERE project = ?4 AND " IS_OPEN
	           ") < ?7",
	           OPEN_NOW, TEXT(id), TEXT(project.name), TEXT(key->path), INT(clock_steady()),
	           INT(settings.multipart_max_sessions)) > 0;
}

bool
sessions_renew(struct db *db, const char *id, const struct project *project, struct key *key)
{
	sqlite3_stmt *row = db_query(db,
	    "SELECT key FROM multipart_sessions WHERE id = ?3 AND project = ?4 AND " IS_OPEN,
	    OPEN_NOW, TEXT(id), TEXT(project->name));
	bool is_open = db_row(db, row) && key_parse(key, db_text(row, 0));

	sqlite3_reset(row);
	return is_open &&
	    db_run(db, "UPDATE multipart_sessions SET touched_at = ?2 WHERE id = ?1", TEXT(id),
	        INT(clock_steady())) > 0;
}

bool
sessions_exists(struct db *db, const char *id)
{
	return db_number(db, "SELECT 1 FROM multipart_sessions WHERE id = ?1", TEXT(id));
}

void
sessions_delete(struct db *db, const char *id)
{
	db_run(db, "DELETE FROM multipart_sessions WHERE id = ?1", TEXT(id));
	db_run(db, "DELETE FROM multipart_parts WHERE session_id = ?1", TEXT(id));
}

int64_t
sessions_count(struct db *db)
{
	return db_number(db, "SELECT count(*) FROM multipart_sessions");
}

int64_t
sessions_open_bytes(struct db *db, const struct project *project)
{
	return db_number(db,
	    "SELECT sum(size) FROM multipart_sessions CROSS JOIN multipart_parts ON session_id = id WHERE project = ?3 AND " IS_OPEN,
	    OPEN_NOW, TEXT(project->name));
}

void
sessions_find_expired(struct db *db, struct buf *ids)
{
	sqlite3_stmt *row =
	    db_query(db, "SELECT id FROM multipart_sessions WHERE NOT " IS_OPEN, OPEN_NOW);

	while (db_row(db, row))
		buf_printf(ids, "%s%c", db_text(row, 0), '\0');
}

void
sessions_put_part(struct db *db, const char *id, int64_t number, struct part_row part)
{
	db_run(db,
	    "INSERT INTO multipart_parts VALUES (?1, ?2, ?3, ?4)"
	    " ON CONFLICT (session_id, number) DO UPDATE SET size = ?3, is_aside = ?4",
	    TEXT(id), INT(number), INT(part.size), INT(part.is_aside));
}

bool
sessions_find_part(struct db *db, const char *id, int64_t number, struct part_row *part)
{
	sqlite3_stmt *row = db_query(db,
	    "SELECT size, is_aside FROM multipart_parts WHERE session_id = ?1 AND number = ?2",
	    TEXT(id), INT(number));
	bool is_found = db_row(db, row);

	*part = (struct part_row){ sqlite3_column_int64(row, 0), sqlite3_column_int(row, 1) };
	sqlite3_reset(row);
	return is_found;
}

struct parts_summary
sessions_summarise_parts(struct db *db, const char *id)
{
	sqlite3_stmt *row = db_query(db,
	    "SELECT count(*), max(number), sum(size), sum(NOT is_aside), min(iif(size = ?2, NULL, number))"
	    " FROM multipart_parts WHERE session_id = ?1",
	    TEXT(id), INT(PART_SIZE_MAX));

	db_row(db, row);
	return (struct parts_summary){ sqlite3_column_int64(row, 0), sqlite3_column_int64(row, 1),
		sqlite3_column_int64(row, 2), sqlite3_column_int64(row, 3),
		sqlite3_column_int64(row, 4) };
}
