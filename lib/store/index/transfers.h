/*
 * The durable queue of transfers, with one row for a key.
 *
 * An upload makes S3 agree with this node: it sends what is here, or deletes what is not. It
 * replaces whatever was queued for its key, and takes a new ticket. A transfer counts only if its
 * ticket is unchanged when it ends. So after an overwrite, a delete or a clean, an old version is
 * neither published nor taken for the new one.
 */
#ifndef LARDER_TRANSFERS_H
#define LARDER_TRANSFERS_H

#include "base/clock.h"
#include "store/index/db.h"
#include "store/disk/key.h"

#define RETRY_DELAY_MAX (10 * MINUTES)

enum direction { UPLOAD = 1, DOWNLOAD = 2 };

struct transfer {
	struct key key;
	int64_t ticket, attempts;
	bool is_adopted, is_renewal;
	char upload_id[1024]; /* a multipart upload that an earlier try may have left open */
};

struct queue_summary {
	int64_t depth, failing, age;
};

void transfers_start(void);

void transfers_add_upload(struct db *db, const struct key *key, bool is_adopted);
bool transfers_has_upload(struct db *db, const struct key *key);

/*
 * For a key that is in use: if its object is older than S3_RENEW_AFTER, queues its renewal. That is
 * an upload, but one that hides nothing in S3 and gives way to any other.
 */
void transfers_renew_if_old(struct db *db, int64_t id);

/* When the key's renewal was queued; 0 if it has none. */
int64_t transfers_renewal_queued_at(struct db *db, int64_t id);

/* Asks for a download without waiting for the database: the request goes to shared memory. */
void transfers_request_download(const struct key *key);

/*
 * For a download that the caller makes itself: returns its ticket, or 0 if an upload is queued.
 * The worker takes it over only if it is not finished soon.
 */
int64_t transfers_claim_download(struct db *db, const struct key *key);

/* Turns the download requests into rows. Unless it is optional, all so far then have one. */
enum result transfers_add_downloads(enum db_mode mode);

/* Moves on to the next project that has a transfer due. Start with an empty name. */
bool transfers_next_project(struct db *db, enum direction direction, struct project *project);

/* Finds its transfer that has been due longest, passing over the keys whose ids are in `busy`. */
enum result transfers_next(struct transfer *transfer, enum direction direction,
    const struct project *project, const int64_t *busy, size_t busy_count);

/* Removes the transfer. False if it was superseded, and so stays queued. */
bool transfers_finish(struct db *db, const struct key *key, int64_t ticket);

/* After a failure: tries again later, and the later the more often it has failed. */
void transfers_postpone(struct db *db, const struct transfer *transfer);

bool transfers_are_postponed(enum direction direction);

/* Makes postponed transfers due now: all, or those that a jump of the clock put far ahead. */
enum result transfers_make_due(enum direction direction, bool all);

enum result transfers_set_upload_id(const struct key *key, const char *upload_id);
void transfers_cancel_downloads(struct db *db, const struct project *project);

/* Those with an id above `after`, up to `last`. */
void transfers_cancel_all(struct db *db, int64_t after, int64_t last);
struct queue_summary transfers_summarise(struct db *db, enum direction direction);

#endif
