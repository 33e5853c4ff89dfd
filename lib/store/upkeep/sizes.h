/*
 * How the disk is divided between the folders of projects, and so between tools.
 *
 * A running total would slow every write. So a small index is added up when asked, and a large one
 * by the job `maintain`, which leaves the result in a note (node.h).
 */
#ifndef LARDER_SIZES_H
#define LARDER_SIZES_H

#include "result.h"
#include "store/disk/key.h"

#define SIZES_EXACT 0
#define SIZES_UNKNOWN (-1)

/* Reads the whole index, in short steps. */
enum result sizes_count(progress_fn *go_on);

/*
 * Calls `add` for each folder of the project, or for NULL of every project. Returns SIZES_EXACT,
 * SIZES_UNKNOWN, or the time at which they were counted.
 */
int64_t sizes_list(const struct project *project,
    void (*add)(void *arg, const char *folder, int64_t bytes), void *arg);

#endif
