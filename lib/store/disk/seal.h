/*
 * A seal says what an artifact's bytes must be, and carries what its uploader said about them. It
 * is an extended attribute of the file, so it is published in the same rename, a hit needs no
 * database, and it outlives one. The index and the object in S3 each hold a copy.
 */
#ifndef LARDER_SEAL_H
#define LARDER_SEAL_H

#include "base/digest.h"
#include "store/disk/provenance.h"

#include <sys/stat.h>

#define ATTRIBUTES_MAX 1024

struct seal {
	int64_t size;
	int64_t written_ns; /* the file's modification time; 0 if unknown */
	struct sha256 sum;
	bool has_sum;                    /* false for what another program stored */
	bool is_declared;                /* the uploader stated `sum`, and it was checked */
	char attributes[ATTRIBUTES_MAX]; /* printable ASCII that means nothing to the store */

	/* Not in the extended attribute, which would then take a block for each file. */
	struct provenance provenance;
};

/* ENOTSUP where the file system has no extended attributes; the index then has the only seal. */
bool seal_write(int fd, const struct seal *seal);

/* False if the file has none; `seal` then says what `file` does. Its writer is left unknown. */
bool seal_read(struct seal *seal, int fd, const struct stat *file);

/* True if nothing has written to the file since it was sealed. */
bool seal_fits(const struct seal *seal, const struct stat *file);

#endif
