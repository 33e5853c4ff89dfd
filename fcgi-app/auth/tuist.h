/* Asking the Tuist server about a credential. */
#ifndef LARDER_TUIST_H
#define LARDER_TUIST_H

#include "auth/verdict.h"
#include "base/clock.h"

#define TUIST_CALL_TIMEOUT (3 * SECONDS)

/* Always has verdicts. May shorten `*expires_at`, on the wall clock. At most two calls. */
struct verdicts tuist_ask(
    const char *token, const struct project *project, const char *request_id, int64_t *expires_at);

#endif
