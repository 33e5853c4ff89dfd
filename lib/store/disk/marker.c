#include "store/disk/marker.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>

#include "base/file.h"
#include "base/text.h"
#include "node.h"
#include "store/disk/tree.h"

#define NAME "marker"

bool
marker_read(struct marker *marker, int root)
{
	struct buf text = { 0 };
	bool is_loaded = file_load(&text, root, TREE_OWN "/" NAME, sizeof(*marker));
	bool is_read = is_loaded || errno == ENOENT || errno == EFBIG;
	char *rest = is_loaded ? text.data : NULL, *id = strsep(&rest, "\n");

	if (rest == NULL || !text_copy(marker->id, sizeof(marker->id), id) ||
	    !text_copy(marker->data_dir, sizeof(marker->data_dir), strsep(&rest, "\n")))
		marker->id[0] = marker->data_dir[0] = '\0';
	buf_free(&text);
	return is_read;
}

bool
marker_write(const struct marker *marker, int root)
{
	char text[sizeof(*marker) + 2];

	text_format(text, sizeof(text), "%s\n%s\n", marker->id, marker->data_dir);
	return file_replace(root, TREE_OWN, NAME, text);
}

static bool
is_locked(int root, int64_t start, int64_t length)
{
	struct flock range = { .l_type = F_WRLCK, .l_start = start, .l_len = length };

	return fcntl(root, F_OFD_GETLK, &range) == 0 && range.l_type != F_UNLCK;
}

/* Each node holds a shared lock on one byte of the folder, which its DATA_DIR selects. */
bool
marker_lock(int root)
{
	struct stat data_dir;

	if (fstat(node_dir(), &data_dir) == -1)
		return false;

	int64_t own = file_identity(&data_dir);
	fcntl(root, F_OFD_SETLK, &(struct flock){ .l_type = F_RDLCK, .l_start = own, .l_len = 1 });
	return !is_locked(root, 0, own) && !is_locked(root, own + 1, 0);
}
