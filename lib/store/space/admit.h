/*
 * Giving room to uploads. An upload pays for what it has sent: its bytes count as they arrive, and
 * what it announces evicts nothing. The worker normally keeps well ahead. Where it has not, the
 * upload evicts for itself, or is refused with R_FULL.
 */
#ifndef LARDER_ADMIT_H
#define LARDER_ADMIT_H

#include "store/disk/temp.h"

void admit_start(void);

/* Refuses, early and without evicting, an upload of `size` that could not be given room. */
enum result admit_expect(int64_t size);

/* temp_create and temp_append, with room. A part counts as large, since it may stay for minutes. */
enum result admit_create(struct temp *temp);
enum result admit_append(struct temp *temp, bool is_part, const void *data, size_t size);

/*
 * The file system may refuse what the account has allowed, as under a disk quota. So run each step
 * that needs room in this loop, which frees some and tries again while the step gives R_FULL.
 */
#define WITH_ROOM(result, step)                                                          \
	for (int try_ = 0; ((result) = (step)) == R_FULL && admit_recover(try_); try_++) \
	continue

bool admit_recover(int try);

#endif
