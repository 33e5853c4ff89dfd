/*
 * Quotas. A project whose files would take more than its quota evicts its own least recently used.
 *
 * A quota of its own is a number in the file DATA_DIR/quotas/ACCOUNT/PROJECT, where it outlives a
 * database that is rebuilt. Otherwise PROJECT_MAX_SIZE applies.
 */
#ifndef LARDER_QUOTA_H
#define LARDER_QUOTA_H

#include "result.h"
#include "store/disk/key.h"

#define QUOTA_NONE 0
#define QUOTA_DEFAULT (-1)

void quota_start(void);

/* In bytes, or QUOTA_NONE. */
int64_t quota_of(const struct project *project);

/* On false the cause is in errno. */
bool quota_set(const struct project *project, int64_t quota);

/* Refuses, with R_FULL, bytes in flight that are more than the whole quota. */
enum result quota_check(const struct project *project, int64_t quota, int64_t bytes);

/* Evicts the project's own files until `bytes` more fit, or refuses them with R_FULL. */
enum result quota_admit(const struct project *project, int64_t quota, int64_t bytes);

/* Evicts what a project has above its quota. R_MISSING if some of that is not in S3 yet. */
enum result quota_trim(const struct project *project, progress_fn *go_on);

/* True if a project has lately come near its quota. It can evict only what is in S3. */
bool quota_needs_uploads(void);

#endif
