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

/* A PUT that timed out, or whose worker was killed, can land after the one that replaced it. */
bool remote_is_outdated(const struct seal *object, const struct index_entry *known);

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

/* For the worker: one look-up, always made, with no regard to the index. */
enum result remote_head(const struct key *key, struct seal *seal, struct remote_object *object);

/*
 * Reads a range of that version, or gives R_MISSING. After a fault it goes on where it was, until
 * S3_LOOKUP_TIMEOUT has passed without a byte.
 */
enum result remote_read(const struct key *key, const struct remote_object *object, int64_t offset,
    int64_t size, sink_fn *sink, void *arg);

/* Uploads with the seal as metadata, in parts if `body` is a large file. */
enum result remote_write(const struct key *key, const struct seal *seal, struct http_body body);

enum result remote_delete(const struct key *key);

/*
 * A project's objects are written under a shared lock, and cleaned under an exclusive one. So a
 * clean neither misses an upload that began before it, nor deletes one that came after.
 */
int remote_lock(const struct project *project, bool is_exclusive);

#endif
