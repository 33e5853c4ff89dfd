#include "store/multipart.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <string.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/text.h"
#include "settings/settings.h"
#include "store/db.h"
#include "store/space.h"
#include "store/tree.h"
#include "store/writer.h"

#define IS_OPEN "(boot_id = ?1 AND touched_at > ?2)"
#define OPEN_NOW TEXT(clock_boot_id()), INT(clock_steady() - settings.multipart_idle_timeout)

struct path {
	char text[sizeof(TREE_PARTS) + KEY_NAME_MAX + 24];
};

/* Of a part, or with 0 of the session's folder. `id` is one that a row or that folder has. */
static struct path
path_of(const char *id, int64_t number)
{
	struct path path;

	if (number > 0)
		text_format(path.text, sizeof(path.text), TREE_PARTS "/%s/%" PRId64, id, number);
	else
		text_format(path.text, sizeof(path.text), TREE_PARTS "/%s", id);
	return path;
}

static struct session_id
new_uuid(void)
{
	struct session_id id;
	unsigned char bytes[16];
	char hex[2 * sizeof(bytes) + 1];

	random_fill(bytes, sizeof(bytes));
	bytes[6] = (bytes[6] & 0x0f) | 0x40;
	bytes[8] = (bytes[8] & 0x3f) | 0x80;
	hex_encode(hex, bytes, sizeof(bytes));
	text_format(id.text, sizeof(id.text), "%.8s-%.4s-%.4s-%.4s-%.12s", hex, hex + 8, hex + 12,
	    hex + 16, hex + 20);
	return id;
}

enum result
multipart_start(struct session_id *id, const struct key *key)
{
	struct project project = key_project(key);
	struct db *db = db_write(DB_METADATA, DB_LAZY);

	*id = new_uuid();
	if (db_number(db, "SELECT count(*) FROM multipart_sessions WHERE project = ?3 AND " IS_OPEN,
	        OPEN_NOW, TEXT(project.name)) >= settings.multipart_max_sessions)
		db_fail(db, R_TOO_MANY);
	db_run(db, "INSERT INTO multipart_sessions VALUES (?1, ?2, ?3, ?4, ?5)", TEXT(id->text),
	    TEXT(project.name), TEXT(key->path), TEXT(clock_boot_id()), INT(clock_steady()));
	return db_end(db);
}

/* Begins a transaction that has failed with R_MISSING unless the session is open, and renews it. */
static struct db *
enter(const struct project *project, const char *id, struct key *key)
{
	struct db *db = db_write(DB_METADATA, DB_LAZY);
	sqlite3_stmt *row = db_query(db,
	    "SELECT key FROM multipart_sessions WHERE id = ?3 AND project = ?4 AND " IS_OPEN,
	    OPEN_NOW, TEXT(id), TEXT(project->name));

	if (!db_row(db, row) || !key_parse(key, db_text(row, 0)))
		db_fail(db, R_MISSING);
	sqlite3_reset(row);
	db_run(db, "UPDATE multipart_sessions SET touched_at = ?2 WHERE id = ?1", TEXT(id),
	    INT(clock_steady()));
	return db;
}

enum result
multipart_find(const struct project *project, const char *id)
{
	struct key key;

	return db_end(enter(project, id, &key));
}

static int64_t
total_size(struct db *db, const char *id)
{
	return db_number(
	    db, "SELECT sum(size) FROM multipart_parts WHERE session_id = ?1", TEXT(id));
}

enum result
multipart_add(const struct project *project, const char *id, int64_t number, struct temp *part)
{
	struct key key;
	struct db *db = enter(project, id, &key);

	db_run(db, "INSERT OR REPLACE INTO multipart_parts VALUES (?1, ?2, ?3)", TEXT(id),
	    INT(number), INT(part->size));
	if (total_size(db, id) > settings.max_artifact_size)
		db_fail(db, R_TOO_LARGE);
	if (db_ok(db) && temp_move(part, path_of(id, number).text) == -1)
		db_fail(db, tree_fault("store", path_of(id, number).text));
	space_recount(db);
	return db_end(db);
}

static void
copy_part(struct writer *writer, const char *id, int64_t number)
{
	struct path path = path_of(id, number);
	struct stat file;
	int fd = openat(tree_dir(), path.text, O_RDONLY | O_CLOEXEC);

	if ((fd == -1 || fstat(fd, &file) == -1 ||
	        !file_pour(fd, 0, file.st_size, writer_append, writer)) &&
	    writer->result == R_DONE)
		writer->result = errno == ENOENT ? R_MISSING : tree_fault("read", path.text);
	file_close(fd);
}

static enum result
end_session(const char *id)
{
	struct db *db = db_write(DB_METADATA, DB_LAZY);

	db_run(db, "DELETE FROM multipart_sessions WHERE id = ?1", TEXT(id));
	db_run(db, "DELETE FROM multipart_parts WHERE session_id = ?1", TEXT(id));
	space_recount(db);

	enum result result = db_end(db);
	if (result == R_DONE && !dir_remove(tree_dir(), path_of(id, 0).text))
		result = tree_fault("remove", path_of(id, 0).text);
	return result;
}

enum result
multipart_complete(
    const struct project *project, const char *id, int64_t count, const struct sha256 *declared)
{
	struct writer writer;
	struct key key;

	struct db *db = enter(project, id, &key);
	int64_t size = total_size(db, id);
	if (!db_number(db,
	        "SELECT count(*) = ?2 AND max(number) = ?2 FROM multipart_parts WHERE session_id = ?1",
	        TEXT(id), INT(count)))
		db_fail(db, R_CUT);

	enum result result = db_end(db);
	if (result != R_DONE)
		return result;

	if (writer_begin(&writer, &key, PUT_IF_ABSENT, -1) == R_DONE)
		temp_take_over(&writer.temp, size);
	for (int64_t number = 1; number <= count && writer.result == R_DONE; number++)
		copy_part(&writer, id, number);
	if (writer.result == R_DONE && writer.temp.size != size)
		writer.result = R_CUT;
	writer.seal.is_declared = declared != NULL;

	result = writer_commit(&writer, declared);
	if (result == R_DONE || result == R_EXISTS || result == R_MISMATCH)
		end_session(id);
	return result;
}

enum result
multipart_sweep(int64_t *removed)
{
	struct dir_listing folders;
	struct buf ids = { 0 };

	/* Listed first: a folder is made after its row, so one with no row now has lost it. */
	dir_open(&folders, tree_dir(), TREE_PARTS);
	struct db *db = db_read(DB_METADATA);
	for (size_t i = 0; i < folders.count; i++)
		if (!db_number(db, "SELECT 1 FROM multipart_sessions WHERE id = ?1",
		        TEXT(folders.names[i])))
			buf_printf(&ids, "%s%c", folders.names[i], '\0');

	sqlite3_stmt *row =
	    db_query(db, "SELECT id FROM multipart_sessions WHERE NOT " IS_OPEN, OPEN_NOW);
	while (db_row(db, row))
		buf_printf(&ids, "%s%c", db_text(row, 0), '\0');

	enum result result = db_end(db);
	for (size_t at = 0; at < ids.size && result == R_DONE; at += strlen(ids.data + at) + 1)
		*removed += (result = end_session(ids.data + at)) == R_DONE;
	buf_free(&ids);
	dir_close(&folders);
	return result;
}
