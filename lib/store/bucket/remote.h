/* S3 as the store's second tier: which bucket holds a key, and whether that copy is current. */
#ifndef LARDER_REMOTE_H
#define LARDER_REMOTE_H

#include "s3/s3.h"
#include "store/index/index.h"

/* One version of an object, and the address that has it. */
struct remote_object {
	char etag[128];
	char peer[64];
	int64_t stall_timeout; /* for reading it: short if a client waits */
};

struct remote_query {
	const struct key *key;

	enum result result;
	bool is_pending;
	struct index_entry known; /* as the index had it before S3 was asked */
	struct seal seal;
	struct remote_object object;
};

const char *remote_bucket(const struct key *key);

/* While a key has a queued upload, delete or clean, Larder ignores its copy in S3. */
bool remote_is_current(const struct index_entry *known);

/* A PUT that timed out, or whose worker was killed, can land after the one that replaced it. */
bool remote_is_outdated(const struct seal *object, const struct index_entry *known);

/*
 * Looks the keys up side by side, within S3_LOOKUP_TIMEOUT, and tells the index what it learns.
 * While S3 keeps timing out it is not asked, so that misses stay quick.
 */
void remote_find(struct remote_query *queries, size_t count);

/* For the worker: one look-up, always made, with no regard to the index. */
enum result remote_head(const struct key *key, struct seal *seal, struct remote_object *object);

/* Reads that version, or gives R_MISSING. A `size` of -1 is all of it. */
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
