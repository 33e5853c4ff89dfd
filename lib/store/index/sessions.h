/* The rows of multipart uploads. Everything here runs inside the caller's transaction. */
#ifndef LARDER_SESSIONS_H
#define LARDER_SESSIONS_H

#include "store/disk/key.h"
#include "store/index/db.h"

#define PART_SIZE_MAX (10 * MiB)

struct part_row {
	int64_t size;
	bool is_aside; /* in a file of its own, and not in its slot */
};

struct parts_summary {
	int64_t count, last, size, in_slots;
	int64_t first_short; /* the number of the first part that is not full, or 0 */
};

/* False if the project has MULTIPART_MAX_SESSIONS open. */
bool sessions_add(struct db *db, const char *id, const struct key *key);

/* If the session is open and the project's: restarts its idle time, and fills in its key. */
bool sessions_renew(struct db *db, const char *id, const struct project *project, struct key *key);
bool sessions_exists(struct db *db, const char *id);
void sessions_delete(struct db *db, const char *id);
int64_t sessions_count(struct db *db);
int64_t sessions_open_bytes(struct db *db, const struct project *project);

/* Appends the ids, each with its NUL. */
void sessions_find_expired(struct db *db, struct buf *ids);

void sessions_put_part(struct db *db, const char *id, int64_t number, struct part_row part);
bool sessions_find_part(struct db *db, const char *id, int64_t number, struct part_row *part);
struct parts_summary sessions_summarise_parts(struct db *db, const char *id);

#endif
