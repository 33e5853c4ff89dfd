/*
 * Usage events for the Tuist server's dashboard. A request only queues one; a thread sends them in
 * signed batches. They are best effort: the queue is bounded, and what cannot be sent is dropped.
 */
#ifndef LARDER_USAGE_H
#define LARDER_USAGE_H

#include "request.h"

enum usage_feed { USAGE_CAS, USAGE_GRADLE, USAGE_FEEDS };

void usage_start(void);

/* Sends what is queued, if that goes quickly. */
void usage_stop(void);

/* An upload if the request is a write, otherwise a download. A `size` of -1 is no event. */
void usage_record(const struct request *req, enum usage_feed feed, const char *id, int64_t size);

#endif
