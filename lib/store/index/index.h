/*
 * The index: the rows of metadata.db that say where each artifact is. Everything here runs inside
 * the caller's transaction.
 */
#ifndef LARDER_INDEX_H
#define LARDER_INDEX_H

#include "base/clock.h"
#include "store/index/db.h"
#include "store/disk/key.h"
#include "store/disk/seal.h"

/* For how long a row's `in_s3` is trusted without asking again, since buckets expire objects. */
#define INDEX_TRUST_TIME (24 * HOURS)

/* All that the index knows of one key. A row from before the project's last clean is no row. */
struct index_entry {
	int64_t generation, cleaned_at;
	bool is_cleaning;       /* S3 may still hold objects from before that clean */
	bool has_queued_upload; /* or a queued delete */
	bool has_row, on_disk, in_s3;
	int64_t disk_bytes;
	int64_t confirmed_at, stored_at; /* when S3 last showed its object, and wrote it */
	struct seal seal;
};

void index_find(struct db *db, const struct key *key, struct index_entry *entry);

/* index_find, in a transaction of its own. */
enum result index_look_up(const struct key *key, struct index_entry *entry);

/* False if the key was overwritten, deleted or cleaned between the two. */
bool index_is_unchanged(const struct index_entry *before, const struct index_entry *now);

/*
 * Was this version written before the last overwrite or clean? A disk or a bucket may have been
 * away, and a PUT that timed out can land after the one that replaced it.
 */
bool index_has_outlived(const struct index_entry *known, const struct seal *version);

/* Does a removal select the object that S3 has described so? */
bool index_is_removed_in_s3(struct db *db, const struct key *key, const struct seal *there);

/* True for a time more than S3_RENEW_AFTER ago. An object of that age may expire at any moment. */
bool index_is_old(int64_t time);

enum index_origin {
	FROM_CLIENT, /* queues an upload */
	FROM_DISK,   /* found there: queues an upload that first asks whether S3 has it */
	FROM_S3,
};

/* The file is on disk now. */
void index_add(struct db *db, const struct key *key, const struct seal *seal, int64_t disk_bytes,
    enum index_origin origin);

/* The file is no longer on disk. */
void index_drop_file(struct db *db, const struct key *key);

/* There is no file, and what S3 has from before `until_ns` is outdated. */
void index_set_removed(struct db *db, const struct key *key, int64_t until_ns);

/* The same up to now, and queues an upload. */
void index_outdate(struct db *db, const struct key *key);

/* S3 has had what `seal` describes since `stored_at`. */
void index_set_uploaded(
    struct db *db, const struct key *key, const struct seal *seal, int64_t stored_at);

/*
 * S3 was asked, when the index said `before`. It has `there`, or with NULL nothing. False if
 * that is of no use, since the key has changed, is removed or has a file.
 */
bool index_note_remote(struct db *db, const struct key *key, const struct index_entry *before,
    const struct seal *there, int64_t stored_at);

/* Fills `keys` with up to `room` of the files with an id above `*after`, and moves that on. */
size_t index_next_files(struct db *db, int64_t *after, struct key *keys, size_t room);

/* Likewise the ids of rows that index_forget may take. `*after` is INT64_MAX at the end. */
size_t index_next_forgettable(struct db *db, int64_t *after, int64_t *ids, size_t room);

/* Likewise the artifacts under `folder` that are believed to be on disk or in S3. */
size_t index_next_held(
    struct db *db, int64_t *after, const char *folder, struct key *keys, size_t room);

/* Removes a row whose file left the disk long ago, unless a transfer or a clean depends on it. */
bool index_forget(struct db *db, int64_t id);

/* The least recently used file that may be evicted: of `project`, or with NULL of all. */
struct oldest {
	struct key key;
	int64_t written_ns, accessed_at, stored_at;
	bool is_void; /* cleaned: the row has been deleted, and there is no file */
};

bool index_find_oldest(struct db *db, const struct project *project, struct oldest *oldest);

/* Makes the file the last to be evicted. */
void index_renew(struct db *db, const struct key *key);

/* A step of noting that no file is on disk any longer. False after the last. */
bool index_drop_some_files(struct db *db);

void index_count_folders(struct db *db, int64_t change);

/* Voids `in_s3` in the rows with an id above `after`, up to `last`. */
void index_forget_s3(struct db *db, int64_t after, int64_t last);

#endif
