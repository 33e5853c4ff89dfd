/*
 * Key-value entries: small values in key_value.db, of which the last write wins. An entry may name
 * blobs, and is a miss once one of them is lost.
 *
 * With KEY_VALUE_SHARED they are also written behind to S3, as the keys of the blobs, a line each,
 * an empty line, and the value; and a miss reads through.
 */
#ifndef LARDER_ENTRY_H
#define LARDER_ENTRY_H

#include "base/buf.h"
#include "metrics.h"
#include "store/index/db.h"
#include "store/disk/key.h"

#define ENTRY_OBJECT_MAX (16 * MiB)

struct entry {
	struct buf value;
	struct buf blobs; /* keys, each with a newline */
	bool is_strict;   /* they were all stored, so one that this node does not know is lost */
};

void entry_name_blob(struct entry *entry, const struct key *blob);
void entry_free(struct entry *entry);

/* A use of it. Fills a zeroed entry, which the caller frees whatever the outcome. */
enum result entry_get(struct entry *entry, const struct key *key, enum tier *tier);

/* Durably, in one commit with the entries of other threads. */
enum result entry_put(const struct entry *entry, const struct key *key);

/* For the worker: the object to push, and the end of a pull that fetched one. */
enum result entry_export(struct buf *object, const struct key *key);
enum result entry_import(const struct buf *object, const struct key *key, int64_t ticket);

/* Inside a transaction on key_value.db: does any entry name the blob with this id? */
bool entry_names_blob(struct db *db, int64_t blob_id);

/* Bytes of key_value.db that hold data. */
int64_t entry_bytes(struct db *db);

/*
 * Deletes the least recently used, if that was before `time`; R_MISSING if not. R_BUSY if it had to
 * renew one first.
 */
enum result entry_evict(struct db *db, int64_t time);

#endif
