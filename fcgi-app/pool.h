/* The pool: FCGI_PROCESSES children that share the socket, and a parent that replaces the dead. */
#ifndef LARDER_POOL_H
#define LARDER_POOL_H

#include "base/base.h"

/* The listening socket from systemd or spawn-fcgi, or -1. */
int pool_find_listener(void);

/* Returns true in each child; and false in the parent, once it is stopped and they are gone. */
bool pool_fork(int listener);

#endif
