/* Keeping the disk and the databases within their limits. */
#ifndef LARDER_TRIM_H
#define LARDER_TRIM_H

#include "store/space/quota.h"

/* Evicts from the high watermark down to the target, and each project down to its quota. */
enum result trim_disk(progress_fn *go_on);
bool trim_disk_is_due(void);

/* One project, as quota_trim does. `*bytes` is what its files take afterwards. */
enum result trim_project(const struct project *project, progress_fn *go_on, int64_t *bytes);

/* Keeps key-value entries within their age, and key_value.db within its size. */
enum result trim_entries(progress_fn *go_on);
bool trim_entries_is_due(void);

/* Forgets artifacts that left the disk long ago, files access times, and shrinks the databases. */
enum result trim_databases(progress_fn *go_on);

#endif
