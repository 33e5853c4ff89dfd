/*
 * Access times. A hit notes its time in shared memory and goes on; they are written to the
 * database in batches, and whatever evicts writes them first.
 */
#ifndef LARDER_TOUCH_H
#define LARDER_TOUCH_H

#include "store/db.h"
#include "store/key.h"

void touch_start(void);

/* Never waits. With the buffer full, as after a long lock on the database, it is dropped. */
void touch(const struct key *key);

/* Writes all times so far; if another process has begun to, waits for it. */
enum result touch_flush(enum db_name name, enum db_mode mode);

/* After the clock was put back: what seems used in the future would outlast all that is new. */
enum result touch_rewind(enum db_name name);

/* Flushes what is old or plentiful, unless another process is at it. */
void touch_tend(void);

#endif
