/* Room to start in, where DATA_DIR shares a full file system with the artifacts. */
#ifndef LARDER_STARTUP_H
#define LARDER_STARTUP_H

#include "base/base.h"

/* Comes before anything is created in DATA_DIR. It evicts only if the store could not open. */
void startup_make_room(void);

#endif
