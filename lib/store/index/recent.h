/*
 * What S3 has lately answered, in a small ring in shared memory. It lets the readers of one object,
 * in any process, share a fetch until that is on disk. A record may be overwritten at any time.
 */
#ifndef LARDER_RECENT_H
#define LARDER_RECENT_H

#include "base/buf.h"

#define RECENT_BODY_MAX (128 * KiB)

void recent_start(void);
void recent_add(int64_t id, const void *head, size_t head_size, const struct buf *body);

/* The newest record with this id. Its body is appended to `body`. */
bool recent_find(int64_t id, void *head, size_t head_size, struct buf *body);
void recent_forget(int64_t id);

#endif
