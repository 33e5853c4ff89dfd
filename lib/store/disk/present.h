/*
 * The files that were found present in the last few seconds, so that asking again costs no system
 * call. Whatever Larder does to a file voids that at once. What another program does goes unseen
 * until the file is read, or for PRESENT_LIFE at most.
 */
#ifndef LARDER_PRESENT_H
#define LARDER_PRESENT_H

#include "base/clock.h"
#include "store/disk/key.h"

#define PRESENT_LIFE (8 * SECONDS)

void present_start(void);

/*
 * Stands for "the file with this id and size, as things are now". Take it before looking at the
 * file: if that changes meanwhile, the answer that is added under it is never found.
 */
struct question {
	int64_t id, fingerprint;
};

struct question present_question(int64_t id, int64_t size, int64_t steady_now);
bool present_has(struct question question);
void present_add(struct question question);

/* After a file, or any number of files, has changed. */
void present_void(int64_t id);
void present_void_all(void);

#endif
