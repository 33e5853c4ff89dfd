#include "store/upkeep/clean.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "base/file.h"
#include "base/text.h"
#include "log.h"
#include "node.h"
#include "settings/settings.h"
#include "store/index/queue.h"
#include "store/bucket/remote.h"
#include "store/space/space.h"
#include "store/disk/tree.h"

#define ROWS_PER_STEP 1000

struct cleaning {
	int64_t id, generation;
	struct project project;
};

static enum result
move_to_trash(const struct project *project)
{
	char trash[sizeof(TREE_TRASH) + 24];
	struct stat folder;

	if (fstatat(tree_dir(), project->name, &folder, AT_SYMLINK_NOFOLLOW) == -1 &&
	    errno == ENOENT)
		return R_DONE;
	text_format(trash, sizeof(trash), TREE_TRASH "/%" PRId64, random_id());
	if (tree_move(project->name, trash) == -1 || !tree_sync_parents(project->name, 0))
		return tree_fault("move aside", project->name);
	return R_DONE;
}

enum result
clean_request(const struct project *project)
{
	struct db *db = db_write(DB_METADATA, DB_DURABLE);

	db_run(db,
	    "INSERT INTO projects (name, generation) VALUES (?1, 1) ON CONFLICT DO UPDATE"
	    " SET generation = generation + 1, artifacts = 0, disk_bytes = 0",
	    TEXT(project->name));
	queue_cancel_pulls(db, project);
	if (db_ok(db)) {
		struct db *entries = db_write(DB_KEY_VALUE, DB_DURABLE);

		db_run(entries,
		    "UPDATE key_value_projects SET generation = generation + 1 WHERE name = ?1",
		    TEXT(project->name));
		db_fail(db, db_end(entries));
	}
	if (db_ok(db))
		db_fail(db, move_to_trash(project));
	space_recount(db);
	return db_end(db);
}

bool
clean_is_pending(void)
{
	struct db *db = db_read(DB_METADATA);
	bool is_pending =
	    db_number(db, "SELECT 1 FROM projects WHERE generation > swept_generation");

	db_end(db);
	return is_pending;
}

static enum result
empty_trash(void)
{
	struct dir_listing trash;
	enum result result = R_DONE;

	dir_open(&trash, tree_dir(), TREE_TRASH);
	for (size_t i = 0; i < trash.count; i++)
		if (!dir_remove(trash.fd, trash.names[i]))
			result = tree_fault("empty", TREE_TRASH);
	dir_close(&trash);
	return result;
}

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

static enum result
next_cleaning(enum db_name name, struct cleaning *cleaning)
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

static enum result
delete_rows(enum db_name name, const struct cleaning *cleaning, bool (*go_on)(int64_t))
{
	int64_t ids[ROWS_PER_STEP], after = 0;
	enum result result = R_DONE;

	for (bool has_more = true; has_more && result == R_DONE;) {
		struct db *db = db_read(name);
		sqlite3_stmt *row = db_query(db, sweeps[name].void_rows, INT(after),
		    INT(cleaning->id), INT(cleaning->generation));
		int count = 0;

		for (int seen = 0; count < ROWS_PER_STEP && seen < 100 * ROWS_PER_STEP &&
		     (has_more = db_row(db, row));
		     seen++) {
			ids[count] = after = sqlite3_column_int64(row, 0);
			count += sqlite3_column_int(row, 1);
		}
		if ((result = db_end(db)) != R_DONE || count == 0)
			continue;

		db = db_write(name, DB_LAZY);
		for (int i = 0; i < count; i++)
			db_run(db, sweeps[name].delete_row, INT(ids[i]), INT(cleaning->id),
			    INT(cleaning->generation));
		if ((result = db_end(db)) == R_DONE && !go_on(count))
			result = R_CUT;
		db_give_way();
	}
	return result;
}

/* Deletes the page's objects, but for those that this node has put there since the request. */
static enum result
delete_page(const char *bucket, const char *prefix, const struct s3_page *page, int64_t *removed)
{
	char **doomed = xmalloc(page->count * sizeof(char *));
	struct db *db = db_read(DB_METADATA);
	size_t count = 0;

	for (size_t i = 0; i < page->count; i++) {
		struct index_entry known = { 0 };
		struct key key;

		if (key_parse(&key, page->keys[i]) && text_equal(remote_bucket(&key), bucket))
			index_find(db, &key, &known);
		if (!known.in_s3 && text_after(page->keys[i], prefix) != NULL)
			doomed[count++] = page->keys[i];
	}

	enum result result = db_end(db);
	if (result == R_DONE)
		result = s3_delete_many(bucket, doomed, count);
	*removed = (int64_t)count;
	free(doomed);
	return result;
}

static enum result
delete_objects(const char *bucket, const struct project *project, bool (*go_on)(int64_t))
{
	char prefix[sizeof(project->name) + 1];
	struct s3_page page = { 0 };
	enum result result;

	if (bucket == NULL)
		return R_DONE;
	text_format(prefix, sizeof(prefix), "%s/", project->name);
	do {
		int lock = remote_lock(project, true);
		int64_t removed = 0;

		result = lock != -1 ? s3_list(&page, bucket, prefix) : R_BUSY;
		if (result == R_DONE)
			result = delete_page(bucket, prefix, &page, &removed);
		lock_release(lock);
		if (result == R_DONE && !go_on(removed))
			result = R_CUT;
	} while (result == R_DONE && page.token.size > 0);
	s3_page_free(&page);
	return result;
}

static enum result
finish_one(enum db_name name, const struct cleaning *cleaning, bool (*go_on)(int64_t))
{
	enum result result = delete_rows(name, cleaning, go_on);

	if (name == DB_METADATA && result == R_DONE)
		result = delete_objects(settings.s3_bucket, &cleaning->project, go_on);
	if (name == DB_METADATA && result == R_DONE)
		result = delete_objects(settings.s3_xcode_cache_bucket, &cleaning->project, go_on);
	if (result != R_DONE)
		return result;

	struct db *db = db_write(name, DB_LAZY);
	db_run(db, sweeps[name].mark_swept, INT(cleaning->id), INT(cleaning->generation));
	if ((result = db_end(db)) == R_DONE && name == DB_METADATA)
		log_info("cleaned %s", cleaning->project.name);
	return result;
}

/* One project that fails does not hold up the others. */
static enum result
finish_all(enum db_name name, bool (*go_on)(int64_t))
{
	struct cleaning cleaning = { 0 };
	enum result worst = R_DONE, result;

	while ((result = next_cleaning(name, &cleaning)) == R_DONE) {
		/* By now the trash and the entries of this request are there to be found. */
		enum result local = R_DONE;

		if (name == DB_METADATA && (local = empty_trash()) == R_DONE)
			local = finish_all(DB_KEY_VALUE, go_on);
		if (local == R_CUT || (result = finish_one(name, &cleaning, go_on)) == R_CUT)
			return R_CUT;
		if (local != R_DONE || result != R_DONE)
			worst = result != R_DONE ? result : local;
	}
	return result == R_MISSING ? worst : result;
}

enum result
clean_finish(bool (*go_on)(int64_t removed))
{
	enum result result = finish_all(DB_METADATA, go_on);

	/* Trash and void entries outlive a metadata.db that is lost. */
	if (result == R_DONE)
		result = empty_trash();
	return result == R_DONE ? finish_all(DB_KEY_VALUE, go_on) : result;
}
