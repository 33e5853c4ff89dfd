/*
 * Key-value entries: small values in key_value.db, of which the last write wins. An entry may name
 * blobs, and is a miss once one of them is lost.
 *
 * With KEY_VALUE_SHARED they are also written behind to S3, as the keys of the blobs, a line each,
 * an empty line, and the value; and a miss reads through.
 */
#ifndef LARDER_ENTRY_H
#define LARDER_ENTRY_H

#include "metrics.h"
#include "store/disk/seal.h"
#include "store/index/entries.h"

#define ENTRY_OBJECT_MAX (16 * MiB)

void entry_name_blob(struct entry *entry, const struct key *blob);
void entry_free(struct entry *entry);

/* Notes the access. Fills a zeroed entry, which the caller frees whatever the outcome. */
enum result entry_get(struct entry *entry, const struct key *key, enum tier *tier);

/* Durably, in one commit with the entries of other threads. Sets when it was created. */
enum result entry_put(struct entry *entry, const struct key *key);

/* For the worker: the object to upload, and the end of a download that fetched one. */
enum result entry_export(struct buf *object, const struct key *key, struct provenance *provenance);
enum result entry_import(
    const struct buf *object, const struct key *key, const struct seal *seal, int64_t ticket);

#endif
