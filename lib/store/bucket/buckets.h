/* Work on whole buckets. */
#ifndef LARDER_BUCKETS_H
#define LARDER_BUCKETS_H

#include "result.h"
#include "store/disk/key.h"

/* If the settings name other buckets than the rows speak of, queues every file for the new ones. */
enum result buckets_follow_settings(void);

/* Deletes a project's objects, but for those that this node has uploaded since its last clean. */
enum result buckets_clean(const struct project *project, progress_fn *go_on);

#endif
