/*
 * Work slots. A call that had to wait for its message has given up its run slot, and dozens of them
 * would then look blobs up at once, each with buffers and a database connection of its own. So they
 * queue for a few work slots. A thread gives its own back as soon as it is about to wait again.
 */
#ifndef LARDER_WORK_H
#define LARDER_WORK_H

#include "base/base.h"

/* More while reads go to the disk, since those give no warning. */
void work_set_slots(bool reads_from_disk);

/* Goes on without one after a second, so that a stuck file holds up nobody. */
void work_take_slot(void);
void work_leave_slot(void);

#endif
