/*
 * Whether the settings name this database's own disk and buckets. Working on others would destroy
 * data: files without rows are deleted, and without a bucket every file may be evicted.
 *
 * The pool's settings are the node's. It may move to another bucket or to an empty disk, and a job
 * or a command must agree with it. Each function returns NULL, or why the store must not be used.
 */
#ifndef LARDER_IDENTITY_H
#define LARDER_IDENTITY_H

#include "result.h"

/* Claims what is at STORAGE_DIR now, if it is the known disk or an empty one. Cheap if unchanged.
 */
const char *identity_check_disk(bool is_pool);
const char *identity_check_buckets(bool is_pool);

/* Both, but changing nothing. */
const char *identity_problem(bool is_pool);

/*
 * Takes the disk, and the files on it, as they are: but for those that were cleaned, overwritten or
 * deleted while it was away. With `drop_bucket`, also that the settings name no bucket.
 */
const char *identity_adopt(bool drop_bucket, progress_fn *go_on);

#endif
