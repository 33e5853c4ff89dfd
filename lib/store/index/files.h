/* Changing an artifact's file and its row together, inside a write transaction of metadata.db. */
#ifndef LARDER_FILES_H
#define LARDER_FILES_H

#include "store/index/index.h"

/* Gives the file that is there a row. R_MISSING if there is none. If it is the version of `likely`,
 * which may be NULL, it keeps that provenance. */
enum result files_adopt(
    struct db *db, const struct key *key, enum index_origin origin, const struct seal *likely);

/*
 * A crash between an overwrite and its commit leaves the row, and S3, a version behind the file.
 * If the open file is not the version of `written_ns`, this brings the row up to date.
 */
bool files_update_row(struct db *db, const struct key *key, int fd, int64_t written_ns);

/* Removes the file, if any, and the folders that this empties: `folders`, unless NULL, counts
 * those. */
enum result files_remove(struct db *db, const struct key *key, int *folders);

#endif
