/* The rows of key_value.db. Everything here runs inside the caller's transaction. */
#ifndef LARDER_ENTRIES_H
#define LARDER_ENTRIES_H

#include "store/disk/key.h"
#include "store/disk/provenance.h"
#include "store/index/db.h"

struct entry {
	struct buf value;
	struct buf blobs; /* keys, each with a newline */
	bool is_strict;   /* they were all stored, so one that this node does not know is lost */
	struct provenance provenance;
};

/* Reads the next of an entry's blobs, and moves `*line` on. False at the end. */
bool entries_next_blob(struct key *blob, const char **line);

/* Fills a zeroed entry. */
bool entries_find(struct db *db, struct entry *entry, const struct key *key);
void entries_put(struct db *db, const struct entry *entry, const struct key *key);
void entries_delete(struct db *db, int64_t id);
bool entries_name_blob(struct db *db, int64_t blob_id);

/* The id of the least recently used, if that was before `time`; otherwise 0. */
int64_t entries_find_oldest(struct db *db, int64_t time);

/* Bytes of key_value.db that hold data. */
int64_t entries_bytes(struct db *db);

/* As index_next_forgettable, the keys of a project's entries, or with "" of all. */
size_t entries_next_keys(
    struct db *db, int64_t *after, const struct project *project, struct key *keys, size_t room);

#endif
