/*
 * The two passes that match the disk with the index. Each keeps its place in metadata.db and goes
 * on from there. Run them with the "orphans" job's lock held.
 */
#ifndef LARDER_SCAN_H
#define LARDER_SCAN_H

#include "base/base.h"
#include "result.h"

struct scan {
	bool (*go_on)(const struct scan *scan); /* asked after each step; false is R_CUT */
	int64_t adopted, deleted, deleted_bytes, mended;
};

/*
 * Looks for files that have no row. A database that is new adopts them all; after that they are
 * deleted once older than the safety window. Removes empty shards too, and brings a row that is
 * behind its file up to date.
 */
enum result scan_files(struct scan *scan);

/* Looks for rows whose file is gone. */
enum result scan_rows(struct scan *scan);

/* True if a pass was interrupted, or if the database has yet to adopt. */
bool scan_is_unfinished(void);

#endif
