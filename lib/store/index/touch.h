/*
 * Access times. A hit notes its time in shared memory and goes on. The times are written in batches
 * to the narrow table `uses`, where hundreds share a page; in its own row, each would dirty two.
 *
 * A row's `accessed_at` is its place in the queue for eviction, and may be behind its last use. So
 * whatever evicts calls touch_renew on the row at the head, and takes it only if that finds no use.
 */
#ifndef LARDER_TOUCH_H
#define LARDER_TOUCH_H

#include "store/index/db.h"
#include "store/disk/key.h"

void touch_start(void);

/* Never waits. With the buffer full, as after a long lock on the database, it is dropped. */
void touch(const struct key *key);

/* Writes all times so far; unless it is optional, waits for another that has begun to. */
enum result touch_flush(enum db_name name, enum db_mode mode);

/*
 * Inside a transaction: if the key with this id has a use, moves its row back in the queue, and has
 * its object renewed in S3 if that is old.
 */
bool touch_renew(struct db *db, enum db_name name, int64_t id);

/* A step of renewing all, from the id `*after` on. That is INT64_MAX at the end. */
enum result touch_renew_some(enum db_name name, int64_t *after);

/* Sets access times in the future to now, or their files would never be evicted. */
enum result touch_rewind(enum db_name name);

/* Flushes if the times are old or many, unless another process is doing so. */
void touch_tend(void);

#endif
