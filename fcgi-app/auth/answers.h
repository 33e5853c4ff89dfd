/*
 * Access decisions, remembered for the whole pool in shared memory of a fixed size. Only hashes of
 * credentials are kept. Refusals have a table of their own, so no flood of them displaces a grant.
 */
#ifndef LARDER_ANSWERS_H
#define LARDER_ANSWERS_H

#include "auth/verdict.h"
#include "base/digest.h"

/* A credential and a project. */
struct subject {
	struct sha256 hash;
	int64_t credential; /* the same for all of a credential's projects; needed to remember */
	int64_t epoch;      /* of the local tokens and trust rules, read before they were */
	bool is_local; /* it was judged by those, so a grant ends with the epoch, as refusals do */
	char *writer;  /* is filled in when a write or a delete is allowed */
};

void answers_start(void);

/* VERDICT_NONE unless there is an answer that is still fresh. */
enum verdict answers_recall(const struct subject *subject, enum action action);

/*
 * Remembers verdicts, grants for `life` and never past `expires_at` on the wall clock. An outage
 * lets an earlier grant stand within the grace, so this returns what now holds for `action`.
 */
enum verdict answers_remember(const struct subject *subject, struct verdicts verdicts,
    enum action action, int64_t life, int64_t expires_at);

/* In an outage, keeps a grant valid during the next query, so that only the caller waits. */
void answers_extend_grace(const struct subject *subject, enum action action, int64_t time_needed);

/* Queries to the auth server: one at a time for a subject, and a few for the whole pool. */
enum query_state {
	QUERY_BEGUN,     /* ask, remember, then answers_end_query */
	QUERY_WAIT,      /* another is asking: recall again shortly */
	QUERY_THROTTLED, /* too many unknown tokens have been asked about lately */
};

enum query_state answers_begin_query(const struct subject *subject, int64_t time_needed);
void answers_end_query(const struct subject *subject, bool was_allowed);

#endif
