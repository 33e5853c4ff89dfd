/*
 * The file and the row of a small upload are synced late. What makes it durable is its record in
 * the redo log: one sync, in place of three. Every few seconds a flush syncs the files and the
 * index, and empties the log. After a crash, what the log still has is written again.
 */
#ifndef LARDER_FLUSH_H
#define LARDER_FLUSH_H

#include "result.h"

void flush_start(void);

/* Starts a flush in the background, if one is due. */
void flush_tend(void);

/* Before this process ends: flushes, if `flush_tend` has ever been called. */
void flush_stop(void);

/* Before the store is used. It does its work once, unless all of the node's processes end. */
enum result flush_recover(void);

#endif
