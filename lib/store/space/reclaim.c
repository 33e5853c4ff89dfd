#include "store/space/reclaim.h"

#include <string.h>

#include "base/file.h"
#include "store/disk/temp.h"
#include "store/disk/tree.h"
#include "store/disk/walk.h"
#include "store/index/index.h"
#include "store/index/sessions.h"

#define TRASH_PER_STEP 512

int64_t
reclaim_trash(void)
{
	struct emptying emptying = { TRASH_PER_STEP };

	walk_remove(&emptying, TREE_TRASH);
	if (emptying.folders > 0) {
		struct db *db = db_write(DB_METADATA, DB_LAZY);

		index_count_folders(db, -emptying.folders);
		db_end(db);
	}
	return emptying.files + emptying.folders;
}

bool
reclaim_session(const char *id)
{
	struct db *db = db_write(DB_METADATA, DB_LAZY);
	struct buf path = { 0 };

	sessions_delete(db, id);
	buf_printf(&path, TREE_PARTS "/%s", id);

	/* If it is these parts that fill the disk, their rows cannot go until they have. */
	enum result result = db_end(db);
	if (result == R_DONE || result == R_FULL)
		result =
		    dir_remove(tree_dir(), path.data) ? R_DONE : tree_fault("remove", path.data);
	buf_free(&path);
	return result == R_DONE;
}

int64_t
reclaim_leftovers(void)
{
	int64_t removed = temp_sweep();
	struct dir_listing folders;
	struct buf ids = { 0 };

	/* Listed first: a folder is made after its row, so one with no row now has lost it. */
	dir_open(&folders, tree_dir(), TREE_PARTS);
	struct db *db = db_read(DB_METADATA);
	for (size_t i = 0; i < folders.count; i++)
		if (!sessions_exists(db, folders.names[i]))
			buf_printf(&ids, "%s%c", folders.names[i], '\0');
	sessions_find_expired(db, &ids);

	bool is_known = db_end(db) == R_DONE;
	for (size_t at = 0; is_known && at < ids.size; at += strlen(ids.data + at) + 1)
		removed += reclaim_session(ids.data + at);
	buf_free(&ids);
	dir_close(&folders);
	return removed;
}
