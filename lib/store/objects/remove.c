#include "store/objects/artifact.h"

#include "store/disk/tree.h"
#include "store/space/admit.h"

static enum result
remove_durably(const struct key *key)
{
	struct db *db = db_write(DB_METADATA, DB_DURABLE);

	index_outdate(db, key);
	if (db_ok(db) && (!tree_remove(key) || !tree_sync_parents(key->path)))
		db_fail(db, tree_fault("remove", key->path));
	return db_end(db);
}

enum result
artifact_delete(const struct key *key)
{
	enum result result;

	WITH_ROOM(result, remove_durably(key));
	return result;
}
