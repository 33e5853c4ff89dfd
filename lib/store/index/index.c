#include "store/index/index.h"

#include <string.h>

#include "base/text.h"
#include "s3/s3.h"
#include "settings/settings.h"
#include "store/index/removals.h"
#include "store/index/sql.h"
#include "store/index/transfers.h"

/* A row as it is written. */
struct row {
	const struct seal *seal;
	int64_t disk_bytes, accessed_at;
	bool on_disk, in_s3;
	int64_t stored_at; /* 0 if unknown */
};

void
index_find(struct db *db, const struct key *key, struct index_entry *entry)
{
	struct project project = key_project(key);
	sqlite3_stmt *row = db_query(db,
	    "SELECT p.generation, p.generation > p.swept_generation, a.id IS NOT NULL, a.on_disk,"
	    " a.in_s3, a.confirmed_at, a.size, a.written_ns, a.sha256, a.is_declared, a.attributes,"
	    " (SELECT direction = ?4 AND NOT is_adopted FROM transfers WHERE id = ?2),"
	    " coalesce(a.stored_at, a.confirmed_at), p.cleaned_at,"
	    " coalesce(a.created_ns, a.written_ns), a.writer, a.name, a.disk_bytes"
	    " FROM projects p LEFT JOIN cache_artifacts a"
	    " ON a.id = ?2 AND a.key = ?3 AND a.generation = p.generation WHERE p.name = ?1",
	    TEXT(project.name), INT(key->id), TEXT(key->path), INT(UPLOAD));
	struct seal *seal = &entry->seal;

	*entry = (struct index_entry){ 0 };
	if (!db_row(db, row))
		return;
	entry->generation = sqlite3_column_int64(row, 0);
	entry->is_cleaning = sqlite3_column_int(row, 1);
	entry->has_row = sqlite3_column_int(row, 2);
	entry->on_disk = sqlite3_column_int(row, 3);
	entry->in_s3 = sqlite3_column_int(row, 4);
	entry->confirmed_at = sqlite3_column_int64(row, 5);
	seal->size = sqlite3_column_int64(row, 6);
	seal->written_ns = sqlite3_column_int64(row, 7);
	seal->has_sum = sqlite3_column_bytes(row, 8) == SHA256_SIZE;
	if (seal->has_sum)
		memcpy(seal->sum.bytes, sqlite3_column_blob(row, 8), SHA256_SIZE);
	seal->is_declared = sqlite3_column_int(row, 9);
	text_copy(seal->attributes, sizeof(seal->attributes), db_text(row, 10));
	entry->has_queued_upload = sqlite3_column_int(row, 11);
	entry->stored_at = sqlite3_column_int64(row, 12);
	entry->cleaned_at = sqlite3_column_int64(row, 13);
	db_provenance(&seal->provenance, row, 14);
	entry->disk_bytes = sqlite3_column_int64(row, 17);
	sqlite3_reset(row);
}

enum result
index_look_up(const struct key *key, struct index_entry *entry)
{
	struct db *db = db_read(DB_METADATA);

	index_find(db, key, entry);
	return db_end(db);
}

bool
index_is_unchanged(const struct index_entry *before, const struct index_entry *now)
{
	return !now->has_queued_upload && now->generation == before->generation &&
	    now->seal.written_ns == before->seal.written_ns;
}

bool
index_has_outlived(const struct index_entry *known, const struct seal *version)
{
	return version->written_ns != 0 &&
	    version->written_ns < max64(known->seal.written_ns, known->cleaned_at * NS_PER_MS) &&
	    !(known->seal.has_sum && sha256_equal(version->sum, known->seal.sum));
}

bool
index_is_removed_in_s3(struct db *db, const struct key *key, const struct seal *there)
{
	return removals_find(
	    db, &(struct version){ key, &there->provenance, .is_in_s3 = true }, NULL);
}

bool
index_is_old(int64_t time)
{
	return time < clock_wall() - settings.s3_renew_after;
}

static void
write_row(struct db *db, const struct key *key, struct row row)
{
	struct project project = key_project(key);
	const struct seal *seal = row.seal;

	db_run(db, "INSERT OR IGNORE INTO projects (name) VALUES (?1)", TEXT(project.name));
	db_run(db, "DELETE FROM cache_artifacts WHERE id = ?1", INT(key->id));
	db_run(db,
	    "INSERT INTO cache_artifacts (id, key, project_id, generation, size, written_ns, sha256,"
	    " is_declared, attributes, disk_bytes, on_disk, in_s3, confirmed_at, accessed_at,"
	    " stored_at, created_ns, writer, name)"
	    " SELECT ?2, ?3, id, generation, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?11 * ?12, ?12,"
	    " nullif(?13, 0), nullif(?14, ?5), ?15, ?16"
	    " FROM projects WHERE name = ?1",
	    TEXT(project.name), INT(key->id), TEXT(key->path), INT(seal->size),
	    INT(seal->written_ns), BLOB(seal->has_sum ? seal->sum.bytes : NULL, SHA256_SIZE),
	    INT(seal->is_declared), TEXT(seal->attributes), INT(row.disk_bytes), INT(row.on_disk),
	    INT(row.in_s3), INT(row.accessed_at), INT(row.stored_at),
	    PROVENANCE(&seal->provenance));
}

void
index_add(struct db *db, const struct key *key, const struct seal *seal, int64_t disk_bytes,
    enum index_origin origin)
{
	int64_t used_at = origin == FROM_DISK ? seal->written_ns / NS_PER_MS : clock_wall();
	struct row row = { seal, disk_bytes, used_at, true, origin == FROM_S3 };

	if (origin == FROM_S3)
		row.stored_at = db_number(
		    db, "SELECT stored_at FROM cache_artifacts WHERE id = ?1", INT(key->id));
	write_row(db, key, row);
	if (origin != FROM_S3 && s3_is_configured())
		transfers_add_upload(db, key, origin == FROM_DISK);
}

void
index_drop_file(struct db *db, const struct key *key)
{
	db_run(db,
	    "UPDATE cache_artifacts SET on_disk = 0, disk_bytes = 0, accessed_at = ?3"
	    " WHERE id = ?1 AND key = ?2 AND on_disk",
	    INT(key->id), TEXT(key->path), INT(clock_wall()));
}

void
index_set_removed(struct db *db, const struct key *key, int64_t until_ns)
{
	struct seal nothing = { .written_ns = until_ns, .provenance.created_ns = until_ns };

	write_row(db, key, (struct row){ &nothing, .accessed_at = clock_wall() });
}

void
index_outdate(struct db *db, const struct key *key)
{
	index_set_removed(db, key, clock_wall_ns());
	if (s3_is_configured())
		transfers_add_upload(db, key, false);
}

void
index_set_uploaded(struct db *db, const struct key *key, const struct seal *seal, int64_t stored_at)
{
	db_run(db,
	    "UPDATE cache_artifacts SET in_s3 = 1, confirmed_at = ?3, stored_at = ?5,"
	    " sha256 = coalesce(sha256, ?4) WHERE id = ?1 AND key = ?2",
	    INT(key->id), TEXT(key->path), INT(clock_wall()),
	    BLOB(seal->has_sum ? seal->sum.bytes : NULL, SHA256_SIZE), INT(stored_at));

	/* The object of an adopted file may know more than its row. */
	if (seal->provenance.writer[0] != '\0')
		db_run(db,
		    "UPDATE cache_artifacts SET created_ns = ?2, writer = ?3, name = ?4"
		    " WHERE id = ?1 AND on_disk AND coalesce(writer, '') = ''",
		    INT(key->id), PROVENANCE(&seal->provenance));
}

bool
index_note_remote(struct db *db, const struct key *key, const struct index_entry *before,
    const struct seal *there, int64_t stored_at)
{
	struct index_entry now;

	index_find(db, key, &now);
	if (now.on_disk || !index_is_unchanged(before, &now) ||
	    (there == NULL ? now.confirmed_at != before->confirmed_at
	                   : index_is_removed_in_s3(db, key, there)))
		return false;
	now.seal.size = there != NULL ? there->size : 0;
	if (there != NULL)
		now.seal.provenance = there->provenance;
	write_row(db, key,
	    (struct row){ &now.seal, .accessed_at = clock_wall(), .in_s3 = there != NULL,
	        .stored_at = stored_at });
	return true;
}

size_t
index_next_files(struct db *db, int64_t *after, struct key *keys, size_t room)
{
	sqlite3_stmt *row = db_query(db,
	    "SELECT a.id, a.key FROM cache_artifacts a CROSS JOIN projects p"
	    " ON p.id = a.project_id AND p.generation = a.generation"
	    " WHERE a.id > ?1 AND a.on_disk + 0 ORDER BY a.id",
	    INT(*after));
	size_t count = 0;

	while (count < room && db_row(db, row)) {
		*after = sqlite3_column_int64(row, 0);
		count += key_parse(&keys[count], db_text(row, 1));
	}
	sqlite3_reset(row);
	return count;
}

size_t
index_next_held(struct db *db, int64_t *after, const char *folder, struct key *keys, size_t room)
{
	sqlite3_stmt *row = db_query(db,
	    "SELECT id, key, in_s3 OR on_disk FROM cache_artifacts WHERE id > ?1 ORDER BY id",
	    INT(*after));
	size_t count = 0;

	for (size_t seen = 0; count < room && seen < 100 * room && *after != INT64_MAX; seen++) {
		*after = db_row(db, row) ? sqlite3_column_int64(row, 0) : INT64_MAX;
		count += *after != INT64_MAX && sqlite3_column_int(row, 2) &&
		    text_after(db_text(row, 1), folder) != NULL &&
		    key_parse(&keys[count], db_text(row, 1)) && !key_is_entry(&keys[count]);
	}
	return count;
}

size_t
index_next_forgettable(struct db *db, int64_t *after, int64_t *ids, size_t room)
{
	sqlite3_stmt *row = db_query(db,
	    "SELECT id, NOT on_disk AND accessed_at < ?2 FROM cache_artifacts WHERE id > ?1 ORDER BY id",
	    INT(*after), INT(clock_wall() - INDEX_TRUST_TIME));
	size_t count = 0;

	/* A long read would keep the log from being restarted. */
	for (size_t seen = 0; count < room && seen < 100 * room && *after != INT64_MAX; seen++) {
		ids[count] = *after = db_row(db, row) ? sqlite3_column_int64(row, 0) : INT64_MAX;
		count += *after != INT64_MAX && sqlite3_column_int(row, 1);
	}
	return count;
}

bool
index_forget(struct db *db, int64_t id)
{
	return db_run(db,
	           "DELETE FROM cache_artifacts WHERE id = ?1 AND NOT on_disk AND accessed_at < ?2"
	           " AND NOT EXISTS (SELECT 1 FROM transfers WHERE id = ?1)"
	           " AND (SELECT generation = swept_generation FROM projects WHERE id = project_id)",
	           INT(id), INT(clock_wall() - INDEX_TRUST_TIME)) > 0;
}

bool
index_find_oldest(struct db *db, const struct project *project, struct oldest *oldest)
{
#define OLDEST                                                                          \
	"SELECT a.id, a.key, a.written_ns, a.generation = p.generation, a.accessed_at," \
	" coalesce(a.stored_at, a.confirmed_at) FROM "
	sqlite3_stmt *row = project == NULL
	    ? db_query(db,
	          OLDEST "cache_artifacts a CROSS JOIN projects p ON p.id = a.project_id"
	                 " WHERE a.on_disk AND a.in_s3 = ?1 ORDER BY a.accessed_at LIMIT 1",
	          INT(s3_is_configured()))
	    : db_query(db,
	          OLDEST
	          "projects p CROSS JOIN cache_artifacts a ON a.project_id = p.id AND a.generation = p.generation"
	          " WHERE p.name = ?2 AND a.on_disk = 1 AND a.in_s3 = ?1 ORDER BY a.accessed_at LIMIT 1",
	          INT(s3_is_configured()), TEXT(project->name));

	if (!db_row(db, row))
		return false;

	int64_t id = sqlite3_column_int64(row, 0);
	oldest->written_ns = sqlite3_column_int64(row, 2);
	oldest->accessed_at = sqlite3_column_int64(row, 4);
	oldest->stored_at = sqlite3_column_int64(row, 5);
	oldest->is_void = !sqlite3_column_int(row, 3) || !key_parse(&oldest->key, db_text(row, 1));
	sqlite3_reset(row);
	if (oldest->is_void)
		db_run(db, "DELETE FROM cache_artifacts WHERE id = ?1", INT(id));
	return true;
}

void
index_renew(struct db *db, const struct key *key)
{
	db_run(db, "UPDATE cache_artifacts SET accessed_at = ?2 WHERE id = ?1 AND on_disk",
	    INT(key->id), INT(clock_wall()));
}

bool
index_drop_some_files(struct db *db)
{
	db_run(db, "UPDATE totals SET folders = 0");
	return db_run(db,
	           "UPDATE cache_artifacts SET on_disk = 0, disk_bytes = 0, accessed_at = ?1"
	           " WHERE id IN (SELECT id FROM cache_artifacts INDEXED BY cache_artifacts_by_use"
	           " WHERE on_disk LIMIT 4096)",
	           INT(clock_wall())) > 0;
}

void
index_count_folders(struct db *db, int64_t change)
{
	if (change != 0)
		db_run(db, "UPDATE totals SET folders = folders + ?1", INT(change));
}

void
index_forget_s3(struct db *db, int64_t after, int64_t last)
{
	db_run(db, "UPDATE cache_artifacts SET in_s3 = 0 WHERE id > ?1 AND id <= ?2 AND in_s3",
	    INT(after), INT(last));
}
