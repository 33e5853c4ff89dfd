/*
 * With CLUSTER_SYNC_INTERVAL: announcing this node's removals and cleans, and hearing the others'.
 * The pool does both, so they need no worker. Without that setting all of this does nothing.
 */
#ifndef LARDER_CLUSTER_H
#define LARDER_CLUSTER_H

#include "result.h"

void cluster_start(void);

/* For the pool, several times a second: begins a sync in the background if one is due. */
void cluster_tend(void);
void cluster_stop(void);

/* Before serving: waits for a sync that began after this program did, whether or not it works. */
void cluster_catch_up(void);

/* Before an upload: has a sync worked lately? If not, cluster_sync must come first. */
bool cluster_is_in_sync(void);
enum result cluster_sync(void);

enum result cluster_announce(void);

/* Forgets the removals, and deletes the announcements, that are older than REMOVALS_KEPT. */
enum result cluster_trim(void);

#endif
