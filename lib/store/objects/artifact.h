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
#include "store/bucket/remote.h"

#define ARTIFACT_SMALL (128 * KiB)

/* Once open, it is one version for as long as it is held, whatever is evicted or overwritten. */
struct artifact {
	const struct key *key;
	enum tier tier;
	struct seal seal;
	int fd;
	bool is_hashed;
	void *body; /* all of a small file */
	struct remote_object remote;
};

/* Looks on disk and then in S3, notes the access, and requests a download of what S3 has. */
enum result artifact_find(struct artifact *artifact, const struct key *key);
enum result artifact_find_on_disk(struct artifact *artifact, const struct key *key);

/* Checks nothing. */
bool artifact_has_file(const struct key *key);

/* The absolute path that keys are relative to. */
const char *artifact_root(void);

/* Looks on disk only, and notes nothing. */
enum result artifact_open(struct artifact *artifact, const struct key *key);

/*
 * Feeds a range to a sink. If the range is the whole and the bytes are wrong, the sink never gets
 * the last of them. R_CUT if the sink stopped.
 */
enum result artifact_read(
    struct artifact *artifact, int64_t offset, int64_t size, sink_fn *sink, void *arg);

/* Hashes all of a file, gives a seal without a sum that sum, and removes a file that is damaged. */
enum result artifact_verify(struct artifact *artifact);

/* Before an upload or a repair: hashes the file, and removes one that is damaged or cannot be read.
 */
bool artifact_is_sound(const struct key *key);

/* Harmless after a failed find or open. */
void artifact_close(struct artifact *artifact);

/* Finds and appends an artifact of at most `limit` bytes. */
enum result artifact_load(struct buf *to, const struct key *key, int64_t limit, enum tier *tier);

/* Durably, and from S3 too. What is not there is no error. */
enum result artifact_delete(const struct key *key);

/* For fsck: R_MISMATCH if the file is damaged, which it leaves in place. */
enum result artifact_inspect(const struct key *key);

#endif
