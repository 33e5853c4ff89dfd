#include "store/upkeep/scan.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/file.h"
#include "base/text.h"
#include "log.h"
#include "settings/settings.h"
#include "store/bucket/buckets.h"
#include "store/disk/temp.h"
#include "store/disk/tree.h"
#include "store/disk/walk.h"
#include "store/index/facts.h"
#include "store/index/files.h"
#include "store/space/reclaim.h"

#define FOLDERS_PER_KEY 7 /* at most */
#define STEP 512

struct scan {
	progress_fn *go_on;
	int64_t adopted, deleted, deleted_bytes, mended;
	bool is_partial; /* something could not be read */
};

/* What was found without the write lock is looked at again with it. */
struct pass {
	struct scan *scan;
	struct key keys[STEP]; /* an id of 0 is an empty folder */
	size_t count;
	int64_t epoch;
	bool is_adopting;
	enum result result;
	struct walk walk;
	bool is_whole; /* it began at the start */
};

bool
scan_is_unfinished(void)
{
	struct db *db = db_read(DB_METADATA);
	bool is_unfinished = facts_is(db, FACT_ADOPTED, NULL) || facts_has_cursor(db);

	return db_end(db) == R_DONE && is_unfinished;
}

static struct pass *
begin(struct scan *scan, const char *name, char position[KEY_MAX])
{
	struct pass *pass = xcalloc(1, sizeof(*pass));
	struct db *db = db_read(DB_METADATA);

	facts_get_cursor(db, name, position, KEY_MAX);
	pass->scan = scan;
	pass->epoch = schema_epoch(DB_METADATA);
	pass->is_adopting = !facts_is_adopted(db);
	pass->result = db_end(db);
	return pass;
}

/* A database that is rebuilt meanwhile has no rows yet: going on would delete every file. */
static struct db *
begin_step(struct pass *pass)
{
	struct db *db = db_write(DB_METADATA, DB_LAZY);

	if (schema_epoch(DB_METADATA) != pass->epoch)
		db_fail(db, R_BUSY);
	return db;
}

/* A NULL position ends the pass. */
static bool
end_step(struct pass *pass, struct db *db, const char *name, const char *position)
{
	facts_set_cursor(db, name, position);
	pass->count = 0;
	if ((pass->result = db_end(db)) == R_DONE && position != NULL && !pass->scan->go_on(0, 0))
		pass->result = R_CUT;
	db_yield();
	return pass->result == R_DONE;
}

static enum result
end(struct pass *pass)
{
	enum result result = pass->result;

	free(pass);
	return result;
}

static bool
fits_its_row(struct db *db, const struct key *key)
{
	struct index_entry known;
	struct stat file;

	index_find(db, key, &known);
	return known.on_disk && tree_has_file(key, &file) && seal_fits(&known.seal, &file);
}

static bool
update_row(struct db *db, const struct key *key, const struct index_entry *known)
{
	struct stat file;
	int fd;
	bool is_updated = tree_open_file(key, &fd, &file) == R_DONE &&
	    files_update_row(db, key, fd, known->seal.written_ns);

	file_close(fd);
	return is_updated;
}

/* Was it cleaned, overwritten or deleted while this disk was away? */
static bool
is_outdated(const struct key *key, const struct index_entry *known)
{
	struct stat file;
	struct seal seal;
	int fd;

	if (tree_open_file(key, &fd, &file) != R_DONE)
		return false;
	seal_read(&seal, fd, &file);
	file_close(fd);
	return index_has_outlived(known, &seal);
}

static void
settle_file(struct pass *pass, struct db *db, const struct key *key)
{
	int64_t old_ns = (clock_wall() - settings.orphan_safety_window) * 1000000;
	struct scan *scan = pass->scan;
	struct index_entry known;
	struct stat file;

	index_find(db, key, &known);
	if (!db_ok(db))
		return;
	if (known.on_disk) {
		scan->mended += update_row(db, key, &known);
	} else if (pass->is_adopting && is_outdated(key, &known)) {
		if (files_remove(db, key, NULL) == R_DONE)
			scan->deleted++;
		else
			pass->walk.fault = R_FAILED;
	} else if (pass->is_adopting) {
		enum result result = files_adopt(db, key, FROM_DISK, NULL);

		scan->adopted += result == R_DONE;
		if (result != R_DONE && result != R_MISSING)
			pass->walk.fault = result;
	} else if (tree_has_file(key, &file) && file_mtime_ns(&file) <= old_ns &&
	    files_remove(db, key, NULL) == R_DONE) {
		scan->deleted++;
		scan->deleted_bytes += file_disk_bytes(&file);
	}
}

static void
remove_folder(struct db *db, const char *path)
{
	if (unlinkat(tree_dir(), path, AT_REMOVEDIR) == 0)
		index_count_folders(db, -1 - tree_prune(path));
}

/* What could not be read has no row, and must not be taken for an orphan by a later pass. */
static void
note_adoption(struct pass *pass, struct db *db, bool is_last)
{
	if (pass->walk.fault != R_DONE)
		facts_set(db, FACT_ADOPTED, ADOPTED_PARTLY);
	else if (pass->is_whole || facts_is(db, FACT_ADOPTED, NULL) ||
	    facts_is(db, FACT_ADOPTED, ADOPTED_SO_FAR))
		facts_set(db, FACT_ADOPTED, is_last ? ADOPTED_ALL : ADOPTED_SO_FAR);
}

static bool
settle_files(struct pass *pass, const char *position)
{
	bool is_settled[STEP];
	struct db *db = db_read(DB_METADATA);

	for (size_t i = 0; i < pass->count; i++)
		is_settled[i] = pass->keys[i].id != 0 && fits_its_row(db, &pass->keys[i]);
	if ((pass->result = db_end(db)) != R_DONE)
		return false;

	db = begin_step(pass);
	for (size_t i = 0; i < pass->count && db_ok(db); i++)
		if (pass->keys[i].id == 0)
			remove_folder(db, pass->keys[i].path);
		else if (!is_settled[i])
			settle_file(pass, db, &pass->keys[i]);

	if (pass->is_adopting)
		note_adoption(pass, db, position == NULL);
	return end_step(pass, db, "files", position);
}

static bool
visit(void *arg, const char *path, const struct key *key)
{
	struct pass *pass = arg;
	struct key *found = &pass->keys[pass->count++];

	found->id = key != NULL ? key->id : 0;
	text_copy(found->path, sizeof(found->path), path);
	return pass->count < STEP || settle_files(pass, path);
}

/*
 * Folders that were made or removed during the walk are counted on their own, whether or not it saw
 * them; so are those of uploads in flight. Only what they cannot explain is an error.
 */
static int64_t
folder_error(int64_t seen, int64_t counted_before)
{
	int64_t counted = db_totals().folders;
	int64_t least = min64(counted_before, counted);
	int64_t most = max64(counted_before, counted) + temp_usage().files * FOLDERS_PER_KEY;

	return seen > most ? seen - most : min64(seen - least, 0);
}

static enum result
scan_files(struct scan *scan)
{
	char position[KEY_MAX];
	struct pass *pass = begin(scan, "files", position);

	if (pass->result != R_DONE)
		return end(pass);

	int64_t counted = db_totals().folders;
	pass->is_whole = position[0] == '\0';
	pass->walk = (struct walk){ visit, pass };
	walk_artifacts(&pass->walk, tree_dir(), position);
	scan->is_partial = pass->walk.fault != R_DONE;

	if (!pass->walk.is_cut && settle_files(pass, NULL) && pass->is_whole && !scan->is_partial) {
		struct db *db = begin_step(pass);

		index_count_folders(db, folder_error(pass->walk.folders, counted));
		pass->result = db_end(db);
	}
	return end(pass);
}

static bool
is_gone(const struct key *key)
{
	struct stat file;

	if (fstatat(tree_dir(), key->path, &file, AT_SYMLINK_NOFOLLOW) == 0)
		return !S_ISREG(file.st_mode);
	return errno == ENOENT || errno == ENOTDIR;
}

static enum result
scan_rows(struct scan *scan)
{
	char position[KEY_MAX];
	struct pass *pass = begin(scan, "rows", position);
	int64_t after = 0;

	text_to_number(position, &after);
	for (size_t count = STEP; count == STEP && pass->result == R_DONE;) {
		struct db *db = db_read(DB_METADATA);

		count = index_next_files(db, &after, pass->keys, STEP);
		if ((pass->result = db_end(db)) != R_DONE)
			break;
		for (size_t i = 0; i < count; i++)
			if (is_gone(&pass->keys[i]))
				pass->keys[pass->count++] = pass->keys[i];

		db = begin_step(pass);
		for (size_t i = 0; i < pass->count; i++) {
			if (is_gone(&pass->keys[i])) {
				index_drop_file(db, &pass->keys[i]);
				scan->mended++;
			}
		}
		text_format(position, sizeof(position), "%" PRId64, after);
		end_step(pass, db, "rows", count == STEP ? position : NULL);
	}
	return end(pass);
}

static enum result
run(struct scan *scan)
{
	int64_t leftovers = reclaim_leftovers();
	enum result result = buckets_follow_settings() ?: scan_files(scan) ?: scan_rows(scan);
	int64_t changes = scan->adopted + scan->deleted + scan->mended + leftovers;

	scan->go_on(changes, scan->deleted_bytes);
	if (changes > 0)
		log_info("adopted %" PRId64 " artifacts, deleted %" PRId64 " orphans and %" PRId64
		         " leftovers of uploads, mended %" PRId64 " rows",
		    scan->adopted, scan->deleted, leftovers, scan->mended);
	return result;
}

enum result
scan_store(progress_fn *go_on)
{
	return run(&(struct scan){ go_on });
}

enum result
scan_adopt(progress_fn *go_on)
{
	struct scan scan = { go_on };
	struct db *db = db_write(DB_METADATA, DB_DURABLE);

	facts_set(db, FACT_ADOPTED, NULL);
	facts_set_cursor(db, "files", NULL);

	enum result result = db_end(db) ?: run(&scan);
	return result == R_DONE && scan.is_partial ? R_FAILED : result;
}
