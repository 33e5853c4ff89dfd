#include "store/index/projects.h"

#include "base/text.h"
#include "store/index/sql.h"

#define ROWS_PER_STEP 1000

/* The same work in both databases. Rows have no index by project: uploads would pay for it. */
static const struct sweep {
	const char *next_project, *void_rows, *delete_row, *mark_swept;
} sweeps[DB_COUNT] = {
#define SWEEP(projects, rows)                                                                     \
	{                                                                                         \
		"SELECT id, generation, name FROM " projects                                      \
		" WHERE id > ?1 AND generation > swept_generation ORDER BY id",                   \
		    "SELECT id, project_id = ?2 AND generation < ?3 FROM " rows                   \
		    " WHERE id > ?1 ORDER BY id",                                                 \
		    "DELETE FROM " rows " WHERE id = ?1 AND project_id = ?2 AND generation < ?3", \
		    "UPDATE " projects " SET swept_generation = ?2 WHERE id = ?1"                 \
	}
	[DB_METADATA] = SWEEP("projects", "cache_artifacts"),
	[DB_KEY_VALUE] = SWEEP("key_value_projects", "key_value_entries"),
};

void
projects_start_generation(struct db *db, enum db_name name, const struct project *project)
{
	db_run(db,
	    name == DB_KEY_VALUE
	        ? "UPDATE key_value_projects SET generation = generation + 1 WHERE name = ?1"
	        : "INSERT INTO projects (name, generation) VALUES (?1, 1) ON CONFLICT DO UPDATE"
	          " SET generation = generation + 1, artifacts = 0, disk_bytes = 0",
	    TEXT(project->name));
}

enum result
projects_next_cleaning(enum db_name name, struct cleaning *cleaning)
{
	struct db *db = db_read(name);
	sqlite3_stmt *row = db_query(db, sweeps[name].next_project, INT(cleaning->id));

	if (db_row(db, row)) {
		cleaning->id = sqlite3_column_int64(row, 0);
		cleaning->generation = sqlite3_column_int64(row, 1);
		text_copy(cleaning->project.name, sizeof(cleaning->project.name), db_text(row, 2));
	} else {
		db_fail(db, R_MISSING);
	}
	return db_end(db);
}

enum result
projects_end_cleaning(enum db_name name, const struct cleaning *cleaning)
{
	struct db *db = db_write(name, DB_LAZY);

	db_run(db, sweeps[name].mark_swept, INT(cleaning->id), INT(cleaning->generation));
	return db_end(db);
}

enum result
projects_delete_void_rows(
    enum db_name name, const struct cleaning *cleaning, int64_t *after, int64_t *count)
{
	int64_t ids[ROWS_PER_STEP];
	struct db *db = db_read(name);
	sqlite3_stmt *row = db_query(
	    db, sweeps[name].void_rows, INT(*after), INT(cleaning->id), INT(cleaning->generation));

	*count = 0;
	for (int seen = 0;
	     *count < ROWS_PER_STEP && seen < 100 * ROWS_PER_STEP && *after != INT64_MAX; seen++) {
		ids[*count] = *after = db_row(db, row) ? sqlite3_column_int64(row, 0) : INT64_MAX;
		*count += *after != INT64_MAX && sqlite3_column_int(row, 1);
	}

	enum result result = db_end(db);
	if (result != R_DONE || *count == 0)
		return result;
	db = db_write(name, DB_LAZY);
	for (int i = 0; i < *count; i++)
		db_run(db, sweeps[name].delete_row, INT(ids[i]), INT(cleaning->id),
		    INT(cleaning->generation));
	return db_end(db);
}

struct projects_summary
projects_summarise(struct db *db)
{
	sqlite3_stmt *row = db_query(db,
	    "SELECT sum(artifacts > 0), sum(artifacts), sum(disk_bytes), sum(generation > swept_generation) FROM projects");

	db_row(db, row);
	return (struct projects_summary){ sqlite3_column_int64(row, 0),
		sqlite3_column_int64(row, 1), sqlite3_column_int64(row, 2),
		sqlite3_column_int64(row, 3) };
}

size_t
projects_find_largest(struct db *db, struct project_summary *largest, size_t room)
{
	sqlite3_stmt *row = db_query(db,
	    "SELECT name, artifacts, disk_bytes FROM projects WHERE artifacts > 0"
	    " ORDER BY disk_bytes DESC, name LIMIT ?1",
	    INT(room));
	struct project_summary *next = largest;

	for (; db_row(db, row); next++) {
		text_copy(next->project.name, sizeof(next->project.name), db_text(row, 0));
		next->artifacts = sqlite3_column_int64(row, 1);
		next->disk_bytes = sqlite3_column_int64(row, 2);
	}
	return (size_t)(next - largest);
}
