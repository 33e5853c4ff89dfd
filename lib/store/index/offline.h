/* Reading metadata.db of any format without opening it properly, which takes room on its disk. */
#ifndef LARDER_OFFLINE_H
#define LARDER_OFFLINE_H

#include "store/disk/key.h"

/* True if another process has it open, or had until a crash: its log's files are there. */
bool offline_has_log(void);

/* The bytes that its migrations may need; 0 if it has none to run. */
int64_t offline_migration_bytes(void);

/* Visits the files that may be evicted, oldest first. The rows may be out of date. */
void offline_visit_oldest(
    bool (*visit)(void *arg, const struct key *key, int64_t written_ns), void *arg);

#endif
