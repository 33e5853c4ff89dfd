/* Work on whole buckets. */
#ifndef LARDER_BUCKETS_H
#define LARDER_BUCKETS_H

#include "store/bucket/listing.h"
#include "store/index/removals.h"

/* If the settings name other buckets than the rows speak of, queues every file for the new ones. */
enum result buckets_follow_settings(void);

/* Deletes a project's objects, but for those that this node has uploaded since its last clean. */
enum result buckets_clean(const struct project *project, progress_fn *go_on);

/* Deletes the objects that are selected. */
enum result buckets_remove(const struct selection *selection, progress_fn *go_on);

/* False if the object is not selected, as far as is known of it. */
bool buckets_may_select(const struct selection *selection, const struct listed *object);

#endif
