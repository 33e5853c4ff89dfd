#include "store/objects/scratch.h"

#include <unistd.h>

#include "base/file.h"
#include "store/disk/tree.h"
#include "store/space/admit.h"

enum result
scratch_create(struct temp *temp)
{
	return admit_create(temp);
}

enum result
scratch_append(struct temp *temp, const void *data, size_t size)
{
	enum result result;

	WITH_ROOM(result, temp_append(temp, data, size) ? R_DONE : tree_fault("write", temp->path));
	temp_count(temp, temp->size);
	return result;
}

enum result
scratch_read(const struct temp *temp, void *to, size_t size, int64_t offset)
{
	return file_read(temp->fd, to, size, offset) ? R_DONE : tree_fault("read", temp->path);
}

enum result
scratch_truncate(struct temp *temp, int64_t size)
{
	temp_count(temp, temp->size = size);
	return ftruncate(temp->fd, size) == 0 && lseek(temp->fd, size, SEEK_SET) != -1
	    ? R_DONE
	    : tree_fault("truncate", temp->path);
}
