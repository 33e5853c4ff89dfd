/* S3 as the store's second tier: which bucket holds a key, and whether that copy is current. */
#ifndef LARDER_REMOTE_H
#define LARDER_REMOTE_H

#include "s3/s3.h"
#include "store/index/index.h"

/* One version of an object, and the address that has it. */
struct remote_object {
	char etag[128];
	char peer[64];
	int64_t stored_at;
};

/* Wrong bytes this many times are in the object itself, and not an accident on the way. */
#define REMOTE_MISMATCHES_MAX 3

const char *remote_bucket(const struct key *key);

/* While a key has a queued upload, delete or clean, Larder ignores its copy in S3. */
bool remote_is_current(const struct index_entry *known);

/* Prepares a GET that brings a body of up to `body_limit`, or with 0 a HEAD. */
void remote_prepare_find(struct http_call *call, const struct key *key, int64_t body_limit);

/*
 * Reads the reply to that, and checks the body if it has one. R_TOO_LARGE if the size is not
 * given, which a HEAD may yet tell.
 */
enum result remote_read_reply(const struct http_call *call, const struct key *key,
    struct seal *seal, struct remote_object *object);
bool remote_has_body(const struct http_call *call);

/* How long to wait after this try, which counts from 1. It doubles, and has jitter. */
int64_t remote_delay(int try);

/* Waits so long. False, at once, if that would leave no time before the deadline. */
bool remote_pause(int try, int64_t deadline);

/*
 * Reads a range of that version, or gives R_MISSING. After a fault it goes on where it was, until
 * S3_LOOKUP_TIMEOUT has passed without a byte.
 */
enum result remote_read(const struct key *key, const struct remote_object *object, int64_t offset,
    int64_t size, sink_fn *sink, void *arg);

/* Uploading, with the seal as metadata: in one call that the caller runs, or in parts. */
void remote_prepare_write(
    struct http_call *call, const struct key *key, const struct seal *seal, struct http_body body);
enum result remote_write_outcome(const struct http_call *call, const struct key *key);
enum result remote_write_in_parts(
    const struct key *key, const struct seal *seal, struct http_body body);

/* Restarts the age of that version, which `seal` describes; or gives R_MISSING. */
enum result remote_renew(
    const struct key *key, const struct seal *seal, const struct remote_object *object);

enum result remote_delete(const struct key *key);

/*
 * A project's objects are written under a shared lock, and cleaned under an exclusive one. So a
 * clean neither misses an upload that began before it, nor deletes one that came after.
 */
int remote_lock_shared(const struct project *project, bool may_wait);

/* Runs `work` under the exclusive lock. */
enum result remote_run_alone(
    const struct project *project, enum result (*work)(void *arg), void *arg);

#endif
