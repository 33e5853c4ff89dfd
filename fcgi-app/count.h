/* What a request adds to the node's counters, and to those of its project. */
#ifndef LARDER_COUNT_H
#define LARDER_COUNT_H

#include "request.h"

void count_hit(struct request *req, enum tier tier);
void count_miss(struct request *req);

/* At the start of the reply: its status, why it refuses if it does, and the time so far. */
void count_reply(struct request *req);

/* A piece of the reply's body, and for the project also what has been received up to now. */
void count_sent(struct request *req, int64_t size);

#endif
