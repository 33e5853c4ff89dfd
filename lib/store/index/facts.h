/* Named values in metadata.db: what is known of the store as a whole, and where scans resume. */
#ifndef LARDER_FACTS_H
#define LARDER_FACTS_H

#include "store/index/db.h"

/* False until the files that were on disk before this database have all been given rows. */
bool facts_is_adopted(struct db *db);
void facts_set_adopted(struct db *db);

/* False if the buckets have changed since the rows were written, which voids their `in_s3`. */
bool facts_match_buckets(struct db *db);
void facts_set_buckets(struct db *db, bool do_match);

/* The position is "" if the pass is not under way. Setting it to NULL ends the pass. */
void facts_get_cursor(struct db *db, const char *pass, char *position, size_t room);
void facts_set_cursor(struct db *db, const char *pass, const char *position);
bool facts_has_cursor(struct db *db);

#endif
