/*
 * The redo log: the bodies of small uploads whose files may not be synced yet (objects/flush.h).
 *
 * It is two segments, DATA_DIR/redo.0 and redo.1. Records go to one while the files of the other
 * are being synced. A segment is written over and not truncated, so a sync of it needs no metadata.
 */
#ifndef LARDER_REDO_H
#define LARDER_REDO_H

#include "result.h"
#include "store/disk/key.h"
#include "store/disk/seal.h"

/* Larger bodies cost more to write twice than to sync. */
#define REDO_BODY_MAX (128 * KiB)

struct redo_record {
	int64_t number;     /* grows from one record to the next */
	int64_t generation; /* of its project */
	bool is_download;
	struct key key;
	struct seal seal;
};

/* A segment takes about `segment_max` at most. */
void redo_start(int64_t segment_max);

bool redo_has_room(int64_t size);

/* True if the log is large or old enough for a flush. */
bool redo_is_due(void);
bool redo_is_empty(void);

/*
 * For adding, numbering and switching. Its holder takes the write lock of metadata.db before
 * letting go. So records are applied in their order, though one group is synced while another is
 * applied.
 */
bool redo_lock(void);
void redo_unlock(void);

/* Records count only after redo_commit syncs them. If one could not be added, all are dropped. */
void redo_add(const struct key *key, const struct seal *seal, int64_t generation, bool is_download,
    const char *temp_path);
bool redo_commit(void);

/* The last record's number. Skipping makes it greater than `number`, and than it was. */
int64_t redo_last_number(void);
void redo_skip_number(int64_t number);

/* Returns the segment to flush, which gets no more records. */
int redo_switch(void);

/* After a crash: the segment with the older records. */
int redo_older_segment(void);

/* Starts zeroed, but for `segment`. */
struct redo_reader {
	int segment;
	int64_t offset, salt;
	struct redo_record record;
	bool has_failed;
};

/* False at the end, or if `has_failed`. `body` is NULL, or has room for REDO_BODY_MAX. */
bool redo_read(struct redo_reader *reader, void *body);

/* Durably. */
enum result redo_clear(int segment);

#endif
