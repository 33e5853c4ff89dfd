/* Working off the queue of transfers. With `is_once`, those that were postponed are tried too. */
#ifndef LARDER_TRANSFER_H
#define LARDER_TRANSFER_H

#include "result.h"

/* Makes S3 hold what this node holds. */
enum result upload_all(bool is_once, progress_fn *go_on);
bool upload_is_due(void);

/* Brings back to this node what was asked for and is only in S3. */
enum result hydrate_all(bool is_once, progress_fn *go_on);
bool hydrate_is_due(void);

#endif
