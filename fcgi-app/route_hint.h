/* What to tell a client whose URL fits no route. */
#ifndef LARDER_ROUTE_HINT_H
#define LARDER_ROUTE_HINT_H

#include "url.h"

/* A message that shows the form of the nearest route. It lasts until this thread's next call. */
const char *route_hint(const struct url *url);

#endif
