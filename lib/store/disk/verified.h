/*
 * The files that have been checked lately and found sound, so that a fleet asking for the same
 * artifact pays for one check. A file is forgotten when anything changes it, since its change time
 * cannot be put back, and after some minutes in any case, since a failing disk changes no time.
 */
#ifndef LARDER_VERIFIED_H
#define LARDER_VERIFIED_H

#include "store/disk/key.h"

#include <sys/stat.h>

enum check {
	CHECK_SUM, /* its bytes have their checksum */
	CHECK_ROW, /* it has a row, with its size and time */
};

void verified_start(void);

/* `file` is as it was before it was read. */
bool verified_has(const struct key *key, const struct stat *file, enum check check);
void verified_add(const struct key *key, const struct stat *file, enum check check);

#endif
