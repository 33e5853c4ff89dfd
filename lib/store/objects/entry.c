#include "store/objects/entry.h"

#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "base/thread.h"
#include "log.h"
#include "settings/settings.h"
#include "store/objects/artifact.h"
#include "store/objects/presence.h"
#include "store/index/queue.h"
#include "store/index/touch.h"

#define PROBES_AT_ONCE 256

struct submission {
	struct group_member member;
	const struct entry *entry;
	const struct key *key;
	enum result result;
};

void
entry_name_blob(struct entry *entry, const struct key *blob)
{
	buf_printf(&entry->blobs, "%s\n", blob->path);
}

void
entry_free(struct entry *entry)
{
	buf_free(&entry->value);
	buf_free(&entry->blobs);
}

/* Reads the next of an entry's blobs, and moves `*line` on. False at the end. */
static bool
next_blob(struct key *blob, const char **line)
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

static bool
select_entry(struct db *db, struct entry *entry, const struct key *key)
{
	sqlite3_stmt *row = db_query(db,
	    "SELECT e.value, e.blobs, e.is_strict FROM key_value_entries e CROSS JOIN key_value_projects p"
	    " ON p.id = e.project_id AND p.generation = e.generation WHERE e.key_id = ?1 AND e.key = ?2",
	    INT(key->id), TEXT(key->path));

	if (!db_row(db, row))
		return false;

	const void *value = sqlite3_column_blob(row, 0);
	buf_add(&entry->value, value, (size_t)sqlite3_column_bytes(row, 0));
	if (sqlite3_column_bytes(row, 1) > 0)
		buf_puts(&entry->blobs, db_text(row, 1));
	entry->is_strict = sqlite3_column_int(row, 2);
	sqlite3_reset(row);
	return true;
}

static enum result
load(struct entry *entry, const struct key *key)
{
	struct db *db = db_read(DB_KEY_VALUE);
	bool found = select_entry(db, entry, key);
	enum result result = db_end(db);

	return result == R_DONE && !found ? R_MISSING : result;
}

static void
insert(struct db *db, const struct entry *entry, const struct key *key)
{
	struct project project = key_project(key);
	const char *line = buf_text(&entry->blobs);
	struct key blob;

	db_run(
	    db, "INSERT OR IGNORE INTO key_value_projects (name) VALUES (?1)", TEXT(project.name));
	db_run(db, "DELETE FROM key_value_entries WHERE key_id = ?1", INT(key->id));
	db_run(db,
	    "INSERT INTO key_value_entries (key_id, key, project_id, generation, accessed_at, is_strict, blobs, value)"
	    " SELECT ?2, ?3, id, generation, ?4, ?5, ?6, ?7 FROM key_value_projects WHERE name = ?1",
	    TEXT(project.name), INT(key->id), TEXT(key->path), INT(clock_wall()),
	    INT(entry->is_strict), TEXT(line), BLOB(buf_text(&entry->value), entry->value.size));
	while (next_blob(&blob, &line))
		db_run(db,
		    "INSERT OR IGNORE INTO key_value_entry_hashes SELECT id, ?2 FROM key_value_entries WHERE key_id = ?1",
		    INT(key->id), INT(blob.id));
}

static enum result
unpack(struct entry *entry, const struct buf *object, const struct key *key)
{
	struct project project = key_project(key);
	const char *start = buf_text(object), *line = start;

	for (const char *end; (end = strchr(line, '\n')) != NULL; line = end + 1) {
		const char *rest = text_after(line, project.name);

		if (end == line) {
			buf_add(&entry->blobs, start, (size_t)(line - start));
			buf_add(&entry->value, end + 1, object->size - (size_t)(end + 1 - start));
			entry->is_strict = true;
			return R_DONE;
		}
		if (rest == NULL || *rest != '/')
			break;
	}
	log_error("S3 holds no entry at %s", key->path);
	return R_MISMATCH;
}

static bool
has_its_blobs(const struct entry *entry)
{
	size_t room = (size_t)min64((int64_t)entry->blobs.size / 32 + 1, PROBES_AT_ONCE), count;
	struct probe *probes = xmalloc(room * sizeof(*probes));
	const char *line = entry->blobs.data;
	bool has_all = true;

	do {
		for (count = 0; count < room && next_blob(&probes[count].key, &line); count++)
			probes[count].size = -1;
		presence_check(probes, count, PRESENCE_CONFIRM);
		for (size_t i = 0; i < count; i++)
			if (probes[i].presence == PRESENCE_LOST ||
			    (probes[i].presence == PRESENCE_UNKNOWN && entry->is_strict))
				has_all = false;
	} while (has_all && *line != '\0');
	free(probes);
	return has_all;
}

static enum result
read_through(struct entry *entry, const struct key *key, enum tier *tier)
{
	struct buf object = { 0 };
	enum result result = artifact_load(&object, key, ENTRY_OBJECT_MAX, tier);

	if (result == R_DONE)
		result = unpack(entry, &object, key);
	buf_free(&object);
	return result == R_DONE ? R_DONE : R_MISSING;
}

enum result
entry_get(struct entry *entry, const struct key *key, enum tier *tier)
{
	enum result result = load(entry, key);

	*tier = TIER_DISK;
	if (result == R_MISSING && settings.key_value_shared)
		result = read_through(entry, key, tier);
	if (result == R_DONE && entry->blobs.size > 0 && !has_its_blobs(entry))
		result = R_MISSING;
	if (result == R_DONE)
		touch(key);
	return result;
}

static struct group_member *
commit(struct group *group)
{
	struct db *index = settings.key_value_shared ? db_write(DB_METADATA, DB_DURABLE) : NULL;
	struct db *db = index == NULL || db_ok(index) ? db_write(DB_KEY_VALUE, DB_DURABLE) : NULL;
	struct group_member *first = group_collect(group);
	enum result result = R_DONE;

	if (db != NULL) {
		for (struct group_member *member = first; member != NULL; member = member->next) {
			const struct submission *put = (struct submission *)member;

			insert(db, put->entry, put->key);
			if (index != NULL)
				index_outdate(index, put->key);
		}
		result = db_end(db);
	}
	if (index != NULL) {
		db_fail(index, result);
		result = db_end(index);
	}
	for (struct group_member *member = first; member != NULL; member = member->next)
		((struct submission *)member)->result = result;
	return first;
}

enum result
entry_put(const struct entry *entry, const struct key *key)
{
	static struct group group = { commit, PTHREAD_MUTEX_INITIALIZER };
	struct submission put = { .entry = entry, .key = key };

	group_join(&group, &put.member);
	return put.result;
}

/* Another node cannot tell a lost blob from a value that only looks like one, so it is told. */
enum result
entry_export(struct buf *object, const struct key *key)
{
	struct entry entry = { 0 };
	struct index_entry known;
	struct key blob;

	enum result result = load(&entry, key);
	for (const char *line = buf_text(&entry.blobs);
	     result == R_DONE && next_blob(&blob, &line);)
		if (entry.is_strict ||
		    ((result = index_look_up(&blob, &known)) == R_DONE && known.has_row))
			buf_printf(object, "%s\n", blob.path);
	buf_puts(object, "\n");
	buf_add(object, entry.value.data, entry.value.size);
	entry_free(&entry);
	return result;
}

enum result
entry_import(const struct buf *object, const struct key *key, int64_t ticket)
{
	struct entry entry = { 0 }, present = { 0 };
	enum result result = unpack(&entry, object, key);

	if (result == R_DONE) {
		struct db *index = db_write(DB_METADATA, DB_LAZY);

		if (queue_finish(index, key, ticket)) {
			struct db *db = db_write(DB_KEY_VALUE, DB_LAZY);

			if (!select_entry(db, &present, key))
				insert(db, &entry, key);
			db_fail(index, db_end(db));
		}
		result = db_end(index);
	}
	entry_free(&present);
	entry_free(&entry);
	return result;
}

bool
entry_names_blob(struct db *db, int64_t blob_id)
{
	return db_number(
	    db, "SELECT 1 FROM key_value_entry_hashes WHERE blob_id = ?1", INT(blob_id));
}

int64_t
entry_bytes(struct db *db)
{
	return (db_number(db, "PRAGMA page_count") - db_number(db, "PRAGMA freelist_count")) *
	    db_number(db, "PRAGMA page_size");
}

enum result
entry_evict(struct db *db, int64_t time)
{
	int64_t id = db_number(db,
	    "SELECT key_id FROM key_value_entries WHERE accessed_at < ?1 ORDER BY accessed_at",
	    INT(time));

	if (id == 0)
		return R_MISSING;
	if (touch_renew(db, DB_KEY_VALUE, id))
		return R_BUSY;
	db_run(db, "DELETE FROM key_value_entries WHERE key_id = ?1", INT(id));
	return R_DONE;
}
