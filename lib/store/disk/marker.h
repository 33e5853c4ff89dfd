/*
 * The file that says whose disk this is: a random id, which metadata.db has too, and on a second
 * line the DATA_DIR of that database. `root` is an open STORAGE_DIR.
 */
#ifndef LARDER_MARKER_H
#define LARDER_MARKER_H

#include "base/base.h"

#include <limits.h>

struct marker {
	char id[24]; /* empty if there is no marker */
	char data_dir[PATH_MAX];
};

/* These leave the cause of a failure in errno. A marker that is absent or malformed is empty. */
bool marker_read(struct marker *marker, int root);
bool marker_write(const struct marker *marker, int root);

/* Shows, for as long as `root` is open, that this node uses the disk. False if another does. */
bool marker_lock(int root);

#endif
