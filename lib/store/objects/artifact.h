/*
 * Reading an artifact, from the disk or from S3.
 *
 * A file is checked against its seal. Every hit checks its size and time. One of up to a megabyte
 * is hashed too, unless that was done lately (verified.h); a larger one, whenever it is read whole
 * from here. One that fails is removed, so it is a miss, or a hit from S3, and the next upload
 * mends it.
 */
#ifndef LARDER_ARTIFACT_H
#define LARDER_ARTIFACT_H

#include "metrics.h"
#include "store/objects/keep.h"

#define ARTIFACT_SMALL (128 * KiB)

/* Once open, it is one version for as long as it is held, whatever is evicted or overwritten. */
struct artifact {
	const struct key *key;
	enum tier tier;
	struct seal seal;
	int fd;
	bool is_hashed;
	bool is_expected; /* the index has it in S3; set also by a find that fails */
	void *body;       /* all of a small one */
	struct remote_object remote;
};

/*
 * Looks on disk and then in S3, notes the access, and sees to it that what S3 has comes to the
 * disk. R_BUSY if S3 may have it but cannot say now.
 */
enum result artifact_find(struct artifact *artifact, const struct key *key);

/* The same for one whose size is known, which spares a large one a request that is broken off. */
enum result artifact_find_sized(struct artifact *artifact, const struct key *key, int64_t size);

/* Fetches several from S3 into memory, side by side. Each has its `key` and `seal.size` set. */
void artifact_fetch_many(struct artifact *artifacts, enum result *results, size_t count);

enum result artifact_find_on_disk(struct artifact *artifact, const struct key *key);

/* Checks nothing. */
bool artifact_has_file(const struct key *key);

/* The absolute path that keys are relative to. NULL if another disk has been mounted there. */
const char *artifact_root(void);

/* Looks on disk only, and notes nothing. */
enum result artifact_open(struct artifact *artifact, const struct key *key);

/*
 * Feeds a range to a sink. If the range is the whole and the bytes are wrong, the sink never gets
 * the last of them. R_CUT if the sink stopped, and R_BUSY if S3 failed.
 */
enum result artifact_read(
    struct artifact *artifact, int64_t offset, int64_t size, sink_fn *sink, void *arg);

/* Hashes all of a file, gives a seal without a sum that sum, and removes a file that is damaged. */
enum result artifact_verify(struct artifact *artifact);

/* Before an upload or a repair: hashes the file, and removes one that is damaged or unreadable. */
bool artifact_is_sound(const struct key *key);

/* Harmless after a failed find or open. */
void artifact_close(struct artifact *artifact);

/* Appends an object in S3 of at most `limit` bytes, which is no file here: `import` stores it. */
enum result artifact_load(struct buf *to, const struct key *key, int64_t limit, import_fn *import);

/* For fsck: R_MISMATCH if the file is damaged, which it leaves in place. */
enum result artifact_inspect(const struct key *key);

#endif
