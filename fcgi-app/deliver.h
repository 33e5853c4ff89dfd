/*
 * Sending an artifact. The front server names its way in the parameter LARDER_DELIVERY:
 *
 *     accel     X-Accel-Redirect, to the file or to a presigned URL
 *     sendfile  X-Sendfile, for a whole file
 *     (absent)  the bytes, from here
 *
 * Every decision is made here, and only a plain case is handed over, so clients see the same in all
 * three. Small artifacts always go from here, which is faster and lets each be checked.
 *
 * A front server that fails to send what it was handed repeats the request, and then gets the bytes
 * from here. So a wrong path or mode costs speed, and raises a warning, but loses no hit.
 */
#ifndef LARDER_DELIVER_H
#define LARDER_DELIVER_H

#include "request.h"

#define CHECKSUM_HEADER "tuist-checksum-sha256"

enum permanence {
	IMMUTABLE,

	/* Never handed over: the front server might open a newer file than the headers describe. */
	OVERWRITABLE,
};

/* Answers a GET or HEAD with the artifact, a miss or a 503. Returns its size if bytes went out, or
 * -1. */
int64_t deliver(struct request *req, const struct key *key, enum permanence permanence);

#endif
