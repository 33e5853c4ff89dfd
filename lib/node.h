/*
 * What the processes of one node share besides the store, all under DATA_DIR: locks, notes, and
 * regions of memory. None outlives its use in a way that a killed process could leave wrong.
 */
#ifndef LARDER_NODE_H
#define LARDER_NODE_H

#include "base/buf.h"

#include <pthread.h>

/* Creates DATA_DIR as needed and opens it, or exits. Comes before everything else here. */
void node_open(void);
int node_dir(void);

/*
 * Locks by name, between threads as well as processes. A lock is a descriptor, so the kernel
 * releases it when its holder dies. lock_take returns -1 if the lock is not to be had.
 */
enum lock_mode { LOCK_SHARED, LOCK_EXCLUSIVE, LOCK_IF_FREE };

int lock_take(const char *name, enum lock_mode mode);
void lock_release(int lock);

/* Looks without taking it. */
bool lock_is_held(const char *name);

/*
 * A note is a short text for other processes, replaced at once but not durably. On a full disk it
 * is lost. note_read returns when it was written, or 0 if there is none; `text` may be NULL.
 */
void note_write(const char *name, const char *text);
int64_t note_read(const char *name, struct buf *text);
void note_remove(const char *name);

/*
 * Maps the region of this name, zeroed when new, or exits. A change of `size` or `version` starts
 * a new one. If no other process has it mapped, `reset` is called before any other can.
 */
void *region_map(const char *name, size_t size, int version, void (*reset)(void *region));

/* A mutex inside a region. What it guards must make sense wherever its holder was killed. */
void region_mutex_init(pthread_mutex_t *mutex);
void region_lock(pthread_mutex_t *mutex);
bool region_lock_within(pthread_mutex_t *mutex, int64_t ms);
void region_unlock(pthread_mutex_t *mutex);

#endif
