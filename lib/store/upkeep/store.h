/* Bringing the store up in a process, and keeping it in order while that runs. */
#ifndef LARDER_STORE_H
#define LARDER_STORE_H

#include "base/base.h"

/* Opens DATA_DIR, STORAGE_DIR, the databases and the shared memory, or exits. */
void store_open(void);

/*
 * Before anything is changed: NULL if the settings name this store's own disk and buckets, and
 * otherwise why it must not be used. See identity.h.
 */
const char *store_check(bool is_pool);

/*
 * What store_check would say to a new pool, while another may be running. Needs no store_open. It
 * claims nothing, and does not look into a store that would have to be migrated first.
 */
const char *store_check_ahead(void);

/* store_check for a command that only reads the disk, and so needs no bucket. */
const char *store_check_disk(void);

/* Writes out what is buffered, and closes the databases. They open again when next used. */
void store_close(void);
void store_prepare_fork(void);

/* A few times a second: writes out what has been buffered for long enough. Never waits long. */
void store_tend(void);

/* For the pool: NULL if all is well; otherwise what is unusable. */
const char *store_fault(void);

#endif
