/*
 * Matching the disk with the index. A database that is new adopts the files that have no row; after
 * that they are deleted once older than the safety window. Rows whose file is gone or has changed
 * are mended, and empty shards and the leftovers of uploads are removed.
 */
#ifndef LARDER_SCAN_H
#define LARDER_SCAN_H

#include "result.h"

/* Goes on from where it was stopped. The caller holds the "orphans" job's lock. */
enum result scan_store(progress_fn *go_on);

/* Likewise from the start, adopting as a new database does. It fails unless all could be read. */
enum result scan_adopt(progress_fn *go_on);

/* True if a scan was interrupted, or if the database has yet to adopt. */
bool scan_is_unfinished(void);

#endif
