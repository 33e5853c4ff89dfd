#include "store/index/projects.h"

#include "base/clock.h"
#include "base/text.h"
#include "store/index/sql.h"

#define ROWS_PER_STEP 1000

/* The same work in both databases. */
static const struct sweep {
	const char *next_project, *delete_rows, *mark_swept;
} sweeps[DB_COUNT] = {
#define SWEEP(projects, rows)                                                     \
	{                                                                         \
		"SELECT id, generation, name FROM " projects                      \
		" WHERE id > ?1 AND generation > swept_generation ORDER BY id",   \
		    "DELETE FROM " rows " WHERE id IN"                            \
		    " (SELECT id FROM " rows                                      \
		    " WHERE project_id = ?1 AND generation < ?2 LIMIT ?3)",       \
		    "UPDATE " projects " SET swept_generation = ?2 WHERE id = ?1" \
	}
	[DB_METADATA] = SWEEP("projects", "cache_artifacts"),
	[DB_KEY_VALUE] = SWEEP("key_value_projects", "key_value_entries"),
};

void
projects_start_generation(struct db *db, enum db_name name, const struct project *project)
{
	if (name == DB_KEY_VALUE)
		db_run(db,
		    "UPDATE key_value_projects SET generation = generation + 1 WHERE name = ?1",
		    TEXT(project->name));
	else
		db_run(db,
		    "INSERT INTO projects (name, generation, cleaned_at) VALUES (?1, 1, ?2)"
		    " ON CONFLICT (name) DO UPDATE SET generation = generation + 1, artifacts = 0, disk_bytes = 0, cleaned_at = ?2",
		    TEXT(project->name), INT(clock_wall()));
}

int64_t
projects_generation(struct db *db, const struct project *project)
{
	return db_number(
	    db, "SELECT generation FROM projects WHERE name = ?1", TEXT(project->name));
}

int64_t
projects_disk_bytes(const struct project *project)
{
	struct db *db = db_read(DB_METADATA);
	int64_t bytes =
	    db_number(db, "SELECT disk_bytes FROM projects WHERE name = ?1", TEXT(project->name));

	db_end(db);
	return bytes;
}

bool
projects_next(struct project *project)
{
	struct db *db = db_read(DB_METADATA);
	sqlite3_stmt *row = db_query(db,
	    "SELECT name FROM projects WHERE name > ?1 AND artifacts > 0 ORDER BY name",
	    TEXT(project->name));
	struct project next;
	bool is_found = db_row(db, row) && text_copy(next.name, sizeof(next.name), db_text(row, 0));

	db_end(db);
	if (is_found)
		*project = next;
	return is_found;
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
projects_delete_void_rows(enum db_name name, const struct cleaning *cleaning, int64_t *count)
{
	struct db *db = db_write(name, DB_LAZY);

	*count = db_run(db, sweeps[name].delete_rows, INT(cleaning->id), INT(cleaning->generation),
	    INT(ROWS_PER_STEP));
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

struct project_summary
projects_find(struct db *db, const struct project *project)
{
	sqlite3_stmt *row = db_query(
	    db, "SELECT artifacts, disk_bytes FROM projects WHERE name = ?1", TEXT(project->name));

	if (!db_row(db, row))
		return (struct project_summary){ *project };
	return (struct project_summary){ *project, sqlite3_column_int64(row, 0),
		sqlite3_column_int64(row, 1) };
}

void
projects_list_files(struct db *db, int64_t *after, int64_t rows,
    void (*add)(void *arg, const char *path, int64_t disk_bytes), void *arg)
{
	sqlite3_stmt *row = db_query(db,
	    "SELECT a.id, a.on_disk AND a.generation = p.generation, a.key, a.disk_bytes"
	    " FROM cache_artifacts a CROSS JOIN projects p ON p.id = a.project_id"
	    " WHERE a.id > ?1 ORDER BY a.id",
	    INT(*after));

	for (; rows > 0 && db_row(db, row); rows--) {
		*after = sqlite3_column_int64(row, 0);
		if (sqlite3_column_int(row, 1))
			add(arg, db_text(row, 2), sqlite3_column_int64(row, 3));
	}
	if (rows > 0)
		*after = INT64_MAX;
}
