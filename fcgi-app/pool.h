/*
 * The pool: FCGI_PROCESSES children that share the socket, and a parent that replaces the dead.
 *
 * In a reload (reload.h) the socket stays open. The parent starts new children, and then retires
 * the old ones, which take no more connections and end when their requests have.
 */
#ifndef LARDER_POOL_H
#define LARDER_POOL_H

#include "base/base.h"

/* The listening socket from systemd or spawn-fcgi, or -1. */
int pool_find_listener(void);

/*
 * After a reload, takes over the old children. If they have another version, disk or bucket, they
 * cannot share the store with new ones, and are stopped now. Call before the store is opened.
 */
void pool_inherit(void);

/* Returns true in each child; and false in the parent, once it is stopped and they are gone. */
bool pool_fork(int listener);

#endif
