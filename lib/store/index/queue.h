/*
 * The durable queue of transfers, with one row for a key.
 *
 * A push means "make S3 like this node": upload what is here, or delete what is not. A pull means
 * "fetch it". A push replaces whatever was queued for its key and takes a new ticket. A transfer
 * counts only if its ticket is still good when it ends, which is what keeps an old version from
 * being published, or taken for the new one, after an overwrite, a delete or a clean.
 */
#ifndef LARDER_QUEUE_H
#define LARDER_QUEUE_H

#include "base/clock.h"
#include "store/index/db.h"
#include "store/disk/key.h"

#define QUEUE_DELAY_MAX (10 * MINUTES)

enum direction { PUSH = 1, PULL = 2 };

struct transfer {
	struct key key;
	int64_t ticket, attempts;
	bool is_adopted;
	char upload_id[1024]; /* a multipart upload that an earlier try may have left open */
};

struct queue_summary {
	int64_t depth, failing, age;
};

void queue_start(void);

void queue_push(struct db *db, const struct key *key, bool is_adopted);

/* Asks for a pull without waiting for the database: the wish is kept in shared memory. */
void queue_wish(const struct key *key);

/* Turns the wishes into rows. Unless it is optional, all that were made before then have one. */
enum result queue_grant_wishes(enum db_mode mode);

/* Finds the transfer that has been due longest, passing over the keys whose ids are in `busy`. */
enum result queue_next(
    struct transfer *transfer, enum direction direction, const int64_t *busy, size_t busy_count);

/* Removes the transfer. False if it was superseded, and so stays queued. */
bool queue_finish(struct db *db, const struct key *key, int64_t ticket);

/* After a failure: tries again later, and the later the more often it has failed. */
enum result queue_postpone(const struct transfer *transfer);

bool queue_has_postponed(enum direction direction);

/* Makes postponed transfers due now: all, or those that a jump of the clock put far ahead. */
enum result queue_hasten(enum direction direction, bool all);

enum result queue_set_upload_id(const struct key *key, const char *upload_id);
void queue_cancel_pulls(struct db *db, const struct project *project);
struct queue_summary queue_summarise(struct db *db, enum direction direction);

#endif
