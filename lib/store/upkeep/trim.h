/* Keeping the disk and the databases within their limits. */
#ifndef LARDER_TRIM_H
#define LARDER_TRIM_H

#include "result.h"

/* Evicts from the high watermark down to the target. */
enum result trim_disk(progress_fn *go_on);
bool trim_disk_is_due(void);

/* Keeps key-value entries within their age, and key_value.db within its size. */
enum result trim_entries(progress_fn *go_on);
bool trim_entries_is_due(void);

/* Forgets artifacts that left the disk long ago, files access times, and shrinks the databases. */
enum result trim_databases(progress_fn *go_on);

#endif
