#include "store/index/files.h"

#include <assert.h>

#include "base/file.h"
#include "store/disk/tree.h"
#include "store/index/removals.h"

enum result
files_adopt(
    struct db *db, const struct key *key, enum index_origin origin, const struct seal *likely)
{
	struct stat file;
	struct seal seal;
	int fd;

	enum result result = tree_open_file(key, &fd, &file);
	if (result == R_DONE && !seal_read(&seal, fd, &file) && seal.size == 0)
		result = files_remove(db, key, NULL)
		    ?: R_MISSING; /* all that a power cut has left of it */
	if (result == R_DONE && origin == FROM_DISK &&
	    removals_find(
	        db, &(struct version){ key, &seal.provenance, .is_unrecorded = true }, NULL))
		result = files_remove(db, key, NULL) ?: R_MISSING;
	if (result == R_DONE && likely != NULL && likely->written_ns == seal.written_ns)
		seal.provenance = likely->provenance;
	if (result == R_DONE)
		index_add(db, key, &seal, file_disk_bytes(&file), origin);
	file_close(fd);
	return result;
}

bool
files_update_row(struct db *db, const struct key *key, int fd, int64_t written_ns)
{
	struct stat file;
	struct seal seal;
	bool is_behind =
	    fstat(fd, &file) == 0 && seal_read(&seal, fd, &file) && seal.written_ns != written_ns;

	if (is_behind)
		index_add(db, key, &seal, file_disk_bytes(&file), FROM_CLIENT);
	return is_behind;
}

enum result
files_remove(struct db *db, const struct key *key, int *folders)
{
	assert(db_is_writing(db));
	if (!tree_remove(key))
		return tree_fault("remove", key->path);

	int pruned = tree_prune(key->path);
	index_drop_file(db, key);
	index_count_folders(db, -pruned);
	if (folders != NULL)
		*folders = pruned;
	return R_DONE;
}
