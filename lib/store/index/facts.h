/* Named values in metadata.db: what is known of the store as a whole, and where scans resume. */
#ifndef LARDER_FACTS_H
#define LARDER_FACTS_H

#include "store/index/db.h"

enum fact {
	FACT_ADOPTED,     /* absent until adoption has begun, and then one of the three below */
	FACT_DISK,        /* the id in the marker of the disk that the rows describe */
	FACT_STORAGE_DIR, /* where that disk was last found */
	FACT_HEARD,       /* a time up to which the other nodes' announcements have been read */
};

#define ADOPTED_SO_FAR "so far" /* the pass is under way */
#define ADOPTED_PARTLY "partly" /* the pass could not read something, so the next adopts too */
#define ADOPTED_ALL "yes"

/* NULL stands for a fact that is absent. */
bool facts_is(struct db *db, enum fact fact, const char *value);
void facts_set(struct db *db, enum fact fact, const char *value);

/* 0 for one that is absent. */
int64_t facts_number(struct db *db, enum fact fact);
void facts_set_number(struct db *db, enum fact fact, int64_t number);

/* False until the files that were on disk before this database have all been given rows. */
bool facts_is_adopted(struct db *db);

/* This process's buckets against those that the pool has recorded as its own. */
enum bucket_change { BUCKETS_SAME, BUCKETS_UNRECORDED, BUCKETS_OTHER, BUCKETS_DROPPED };

enum bucket_change facts_compare_buckets(struct db *db);
void facts_record_buckets(struct db *db);

/* False if the buckets have changed since the rows were written, which voids their `in_s3`. */
bool facts_match_buckets(struct db *db);
void facts_set_buckets(struct db *db, bool do_match);

/* The number of the last record of the redo log that the rows take account of. */
int64_t facts_redo_applied(struct db *db);
void facts_set_redo_applied(struct db *db, int64_t number);

/* The position is "" if the pass is not under way. Setting it to NULL ends the pass. */
void facts_get_cursor(struct db *db, const char *pass, char *position, size_t room);
void facts_set_cursor(struct db *db, const char *pass, const char *position);
bool facts_has_cursor(struct db *db);

#endif
