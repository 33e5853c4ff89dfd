/*
 * Storing an artifact. A writer streams to a temporary file, is sealed, and is then published:
 * made durable, renamed into place, and recorded with its S3 job. Until then nothing can be seen of
 * it.
 *
 * The first fault sticks in `result`, and makes the later steps do nothing. writer_free comes last
 * in every case.
 */
#ifndef LARDER_WRITER_H
#define LARDER_WRITER_H

#include "store/disk/key.h"
#include "store/disk/seal.h"
#include "store/disk/temp.h"

enum put_mode {
	PUT_IF_ABSENT, /* R_EXISTS if another was first */
	PUT_REPLACE,
	PUT_DOWNLOAD, /* from S3, with a `ticket`; R_EXISTS if that has changed */
};

struct writer {
	struct key key;
	enum put_mode mode;
	int64_t ticket;   /* of a download */
	struct seal seal; /* the caller may set `is_declared`, `attributes` and its name */
	enum result result;

	struct temp temp;
	struct hasher *hasher;
	struct follower *follower; /* has `hasher` while it runs */
	enum result spool_fault;   /* why a repeat has no temporary file */
	int64_t quota, disk_bytes;
	bool is_synced; /* its file; if not, the redo log will make it durable */
	bool is_freed;
	bool is_submitted, is_logged; /* publish.c's own */
};

/* `size` is what is expected, or -1. `who` is for its provenance. */
enum result writer_begin(struct writer *writer, const struct key *key, enum put_mode mode,
    int64_t size, const char *who);

/*
 * Begins with the first `size` bytes of a file in the store, and takes over `fd`. On false nothing
 * has begun: the file is too short or unreadable, or the file system has no hard links.
 */
bool writer_begin_with(struct writer *writer, const struct key *key, int fd, const char *path,
    int64_t size, const char *who);

/* A sink_fn. */
bool writer_append(void *writer, const void *data, size_t size);

/* Ends the stream. R_MISMATCH if `expected` is given and is not its sum; R_EXISTS for a repeat. */
enum result writer_seal(struct writer *writer, const struct sha256 *expected);

/* Publishes the sealed ones, of one project, together, and with those of other threads. Sets each
 * `result`. */
void writer_publish(struct writer *writers, size_t count);

/* Seals, publishes and frees. */
enum result writer_commit(struct writer *writer, const struct sha256 *expected);

void writer_free(struct writer *writer);

#endif
