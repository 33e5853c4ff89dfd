/* Freeing the room of what nobody needs. What cannot be removed is logged and passed over. */
#ifndef LARDER_RECLAIM_H
#define LARDER_RECLAIM_H

#include "result.h"

/* Removes some of what cleans have put in the trash, and returns how many things that was. */
int64_t reclaim_trash(void);

/* Removes what uploads left behind: temporary files, expired sessions, and parts without a row. */
int64_t reclaim_leftovers(void);

/* Ends a multipart session, and removes its parts. */
bool reclaim_session(const char *id);

#endif
