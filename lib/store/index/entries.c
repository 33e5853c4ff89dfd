#include "store/index/entries.h"

#include <string.h>

#include "base/clock.h"
#include "base/text.h"
#include "store/index/sql.h"

bool
entries_next_blob(struct key *blob, const char **line)
{
	char path[KEY_MAX];

	for (const char *end; (end = strchr(*line, '\n')) != NULL;) {
		text_copy(path, (size_t)min64(end - *line + 1, sizeof(path)), *line);
		*line = end + 1;
		if (key_parse(blob, path))
			return true;
	}
	return false;
}

bool
entries_find(struct db *db, struct entry *entry, const struct key *key)
{
	sqlite3_stmt *row = db_query(db,
	    "SELECT e.value, e.blobs, e.is_strict, e.created_ns, e.writer, e.name"
	    " FROM key_value_entries e CROSS JOIN key_value_projects p"
	    " ON p.id = e.project_id AND p.generation = e.generation WHERE e.key_id = ?1 AND e.key = ?2",
	    INT(key->id), TEXT(key->path));

	if (!db_row(db, row))
		return false;

	const void *value = sqlite3_column_blob(row, 0);
	buf_add(&entry->value, value, (size_t)sqlite3_column_bytes(row, 0));
	if (sqlite3_column_bytes(row, 1) > 0)
		buf_puts(&entry->blobs, db_text(row, 1));
	entry->is_strict = sqlite3_column_int(row, 2);
	db_provenance(&entry->provenance, row, 3);
	sqlite3_reset(row);
	return true;
}

void
entries_delete(struct db *db, int64_t id)
{
	db_run(db, "DELETE FROM key_value_entries WHERE key_id = ?1", INT(id));
}

void
entries_put(struct db *db, const struct entry *entry, const struct key *key)
{
	struct project project = key_project(key);
	const char *line = buf_text(&entry->blobs);
	struct key blob;

	db_run(
	    db, "INSERT OR IGNORE INTO key_value_projects (name) VALUES (?1)", TEXT(project.name));
	entries_delete(db, key->id);
	db_run(db,
	    "INSERT INTO key_value_entries (key_id, key, project_id, generation, accessed_at, is_strict,"
	    " blobs, value, created_ns, writer, name)"
	    " SELECT ?2, ?3, id, generation, ?4, ?5, ?6, ?7, ?8, ?9, ?10"
	    " FROM key_value_projects WHERE name = ?1",
	    TEXT(project.name), INT(key->id), TEXT(key->path), INT(clock_wall()),
	    INT(entry->is_strict), TEXT(line), BLOB(buf_text(&entry->value), entry->value.size),
	    PROVENANCE(&entry->provenance));
	while (entries_next_blob(&blob, &line))
		db_run(db,
		    "INSERT OR IGNORE INTO key_value_entry_hashes SELECT id, ?2 FROM key_value_entries WHERE key_id = ?1",
		    INT(key->id), INT(blob.id));
}

bool
entries_name_blob(struct db *db, int64_t blob_id)
{
	return db_number(
	    db, "SELECT 1 FROM key_value_entry_hashes WHERE blob_id = ?1", INT(blob_id));
}

int64_t
entries_bytes(struct db *db)
{
	return (db_number(db, "PRAGMA page_count") - db_number(db, "PRAGMA freelist_count")) *
	    db_number(db, "PRAGMA page_size");
}

int64_t
entries_find_oldest(struct db *db, int64_t time)
{
	return db_number(db,
	    "SELECT key_id FROM key_value_entries WHERE accessed_at < ?1 ORDER BY accessed_at",
	    INT(time));
}

size_t
entries_next_keys(
    struct db *db, int64_t *after, const struct project *project, struct key *keys, size_t room)
{
	sqlite3_stmt *row = project->name[0] == '\0'
	    ? db_query(db, "SELECT id, key FROM key_value_entries WHERE id > ?1 ORDER BY id",
	          INT(*after))
	    : db_query(db,
	          "SELECT e.id, e.key FROM key_value_projects p CROSS JOIN key_value_entries e"
	          " ON e.project_id = p.id AND e.generation = p.generation"
	          " WHERE p.name = ?2 AND e.id > ?1 ORDER BY e.id",
	          INT(*after), TEXT(project->name));
	size_t count = 0;

	while (count < room && *after != INT64_MAX) {
		*after = db_row(db, row) ? sqlite3_column_int64(row, 0) : INT64_MAX;
		count += *after != INT64_MAX && key_parse(&keys[count], db_text(row, 1));
	}
	return count;
}
