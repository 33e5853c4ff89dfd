#include "store/upkeep/clean.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>

#include "base/digest.h"
#include "base/text.h"
#include "log.h"
#include "node.h"
#include "store/bucket/buckets.h"
#include "store/disk/present.h"
#include "store/disk/redo.h"
#include "store/disk/tree.h"
#include "store/index/projects.h"
#include "store/index/removals.h"
#include "store/index/transfers.h"
#include "store/space/admit.h"
#include "store/space/reclaim.h"

static enum result
move_to_trash(const struct project *project)
{
	char trash[sizeof(TREE_TRASH) + 24];
	struct stat folder;

	if (fstatat(tree_dir(), project->name, &folder, AT_SYMLINK_NOFOLLOW) == -1 &&
	    errno == ENOENT)
		return R_DONE;
	text_format(trash, sizeof(trash), TREE_TRASH "/%" PRId64, random_id());

	/* With no inode left to make the trash, the project's folder becomes it. */
	if (tree_move(project->name, trash) == -1 &&
	    (errno != ENOSPC || tree_move(project->name, TREE_TRASH) == -1))
		return tree_fault("move aside", project->name);
	present_void_all();
	return tree_sync_parents(project->name) ? R_DONE : tree_fault("sync", project->name);
}

static enum result
request(const struct project *project, const char *made_by)
{
	struct db *db = db_write(DB_METADATA, DB_DURABLE);
	char folder[sizeof(project->name) + 1];

	text_format(folder, sizeof(folder), "%s/", project->name);

	struct removal removal = removal_of(folder, made_by);
	if (removal.owes_cluster)
		removals_add(db, &removal);
	projects_start_generation(db, DB_METADATA, project);
	transfers_cancel_downloads(db, project);
	if (!db_ok(db))
		return db_end(db);

	struct db *entries = db_write(DB_KEY_VALUE, DB_DURABLE);
	projects_start_generation(entries, DB_KEY_VALUE, project);

	/* On a full disk the files go even so: emptying the trash makes room for the next try. */
	enum result result = db_end(entries);
	if (result == R_DONE || result == R_FULL)
		db_fail(db, move_to_trash(project));
	db_fail(db, result);
	return db_end(db);
}

/* An upload is then recorded in the generation that it was logged in. */
static enum result
request_between_uploads(const struct project *project, const char *made_by)
{
	if (!redo_lock())
		return R_BUSY;

	enum result result = request(project, made_by);
	redo_unlock();
	return result;
}

enum result
clean_request(const struct project *project, const char *made_by)
{
	enum result result;

	WITH_ROOM(result, request_between_uploads(project, made_by));
	return result;
}

bool
clean_is_pending(void)
{
	return projects_next_cleaning(DB_METADATA, &(struct cleaning){ 0 }) == R_DONE;
}

bool
clean_has_happened(const struct project *project)
{
	struct db *db = db_read(DB_METADATA);
	int64_t generation = projects_generation(db, project);

	db_end(db);
	return generation > 0;
}

static enum result
empty_trash(progress_fn *go_on)
{
	while (reclaim_trash() > 0)
		if (!go_on(0, 0))
			return R_CUT;
	return R_DONE;
}

static enum result
finish_one(enum db_name name, const struct cleaning *cleaning, progress_fn *go_on)
{
	enum result result = R_DONE;

	for (int64_t count = 1; count > 0 && result == R_DONE; db_yield())
		if ((result = projects_delete_void_rows(name, cleaning, &count)) == R_DONE &&
		    !go_on(count, 0))
			result = R_CUT;
	if (name == DB_METADATA && result == R_DONE)
		result = buckets_clean(&cleaning->project, go_on);
	if (result == R_DONE && (result = projects_end_cleaning(name, cleaning)) == R_DONE &&
	    name == DB_METADATA)
		log_info("cleaned %s", cleaning->project.name);
	return result;
}

/* Whoever had the project's lock before may have left nothing to do. */
static enum result
finish_under_lock(enum db_name name, const struct cleaning *found, progress_fn *go_on)
{
	struct cleaning cleaning = { found->id - 1 };
	char lock_name[sizeof(found->project.name) + 8];

	text_format(lock_name, sizeof(lock_name), "clean %s", found->project.name);
	int lock = lock_take(lock_name, LOCK_EXCLUSIVE);
	enum result result = lock != -1 ? projects_next_cleaning(name, &cleaning) : R_FAILED;
	if (result == R_DONE && cleaning.id == found->id)
		result = finish_one(name, found, go_on);
	lock_release(lock);
	return result == R_MISSING ? R_DONE : result;
}

/* Of one project, or with NULL of all. One that fails does not hold up the others. */
static enum result
finish_all(enum db_name name, const struct project *only, progress_fn *go_on)
{
	struct cleaning cleaning = { 0 };
	enum result worst = R_DONE, result;

	while ((result = projects_next_cleaning(name, &cleaning)) == R_DONE) {
		/* Its request is committed, so its trash and void entries are there too. */
		enum result local = R_DONE;

		if (only != NULL && !text_equal(only->name, cleaning.project.name))
			continue;
		if (name == DB_METADATA && (local = empty_trash(go_on)) == R_DONE)
			local = finish_all(DB_KEY_VALUE, only, go_on);
		if (local == R_CUT || (result = finish_under_lock(name, &cleaning, go_on)) == R_CUT)
			return R_CUT;
		if (local != R_DONE || result != R_DONE)
			worst = result != R_DONE ? result : local;
	}
	return result == R_MISSING ? worst : result;
}

enum result
clean_finish_project(const struct project *project, progress_fn *go_on)
{
	enum result result = finish_all(DB_METADATA, project, go_on);

	/* Trash and void entries outlive a metadata.db that is lost. */
	if (result == R_DONE)
		result = empty_trash(go_on);
	return result == R_DONE ? finish_all(DB_KEY_VALUE, project, go_on) : result;
}

enum result
clean_finish(progress_fn *go_on)
{
	return clean_finish_project(NULL, go_on);
}
