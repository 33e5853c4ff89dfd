/*
 * What has been removed lately, here or on another node. A removal takes effect as soon as it has a
 * row: what it selects is a miss, in S3 too, whether or not the sweep has come to it. What was
 * written later is spared. Everything here that takes a `db` runs inside the caller's transaction.
 */
#ifndef LARDER_REMOVALS_H
#define LARDER_REMOVALS_H

#include "base/clock.h"
#include "store/disk/key.h"
#include "store/disk/provenance.h"
#include "store/index/db.h"

/* For how long removals are remembered, and announcements kept in the bucket. */
#define REMOVALS_KEPT (7 * DAYS)

/* S3 refuses a node whose clock is 15 minutes off, so no two clocks differ by this much. */
#define CLOCK_SLACK HOURS

struct selection {
	char path[KEY_MAX];       /* a key, a folder with its slash, or "" for the whole store */
	char writer[WRITER_SIZE]; /* "" for any */
	int64_t since_ns, until_ns;
};

struct removal {
	struct selection selection;
	int64_t id;
	char made_by[WRITER_SIZE];
	bool spares_s3; /* it is only of this node's own copies */
	bool owes_node, owes_bucket, owes_cluster;
};

/* One version of an artifact or an entry. */
struct version {
	const struct key *key;
	const struct provenance *provenance;
	bool is_in_s3;      /* and not on this node */
	bool is_unrecorded; /* a file that has no row, so that anyone may have written it */
};

/* False for a folder. */
bool selection_key(const struct selection *selection, struct key *key);

/* The name is "" for the whole store. */
struct project selection_project(const struct selection *selection);
bool selection_has_path(const struct selection *selection, const char *path);
bool selection_has(const struct selection *selection, const struct version *version);

/* Of all that is at `path` so far. With CLUSTER_SYNC_INTERVAL it is to be announced. */
struct removal removal_of(const char *path, const char *made_by);

void removals_start(void);

/* False if this one is known already. */
bool removals_add(struct db *db, const struct removal *removal);

/* Is the version removed? `found` may be NULL. */
bool removals_find(struct db *db, const struct version *version, struct removal *found);

/*
 * Could this node still hold something that is removed? It costs no query, so a hit asks
 * removals_find only then. Ask this before opening what is to be checked.
 */
bool removals_are_pending(void);

/* Moves on to the next that is still to be swept. Start with an id of -1. */
bool removals_next_to_sweep(struct db *db, struct removal *removal);

/* Records `owes_node` and `owes_bucket`. */
void removals_set_swept(struct db *db, const struct removal *removal);

/* Grows with each removal that is to be announced. It costs no query. */
int64_t removals_made(void);

/* Mends those that were made while the clock was ahead. */
void removals_rewind(struct db *db);
size_t removals_to_announce(struct db *db, struct removal *removals, size_t room);
void removals_set_announced(struct db *db, int64_t id);

bool removals_has_read(struct db *db, const char *announcement);
void removals_set_read(struct db *db, const char *announcement);

/* Forgets the old removals that owe nothing, and the announcements named before `name`. */
void removals_forget(struct db *db, const char *name);

#endif
