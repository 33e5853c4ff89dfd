#include "auth/answers.h"

#include <string.h>

#include "metrics.h"
#include "node.h"
#include "settings/settings.h"

#define WAYS 8
#define GRANT_SETS 512
#define REFUSAL_SETS 256
#define QUERIES_MAX 16

/* The rate limit on queries about unknown tokens, which are those with no earlier grant. */
#define UNKNOWN_TOKEN_BURST 256
#define UNKNOWN_TOKEN_INTERVAL 25

/*
 * Times are on the steady clock, but for `expires_at`. A slot is empty while `verdict` is 0. The
 * answer about writing is also the one about deleting.
 */
struct answer {
	_Atomic int32_t verdict;
	int32_t action;
	unsigned char subject[24];
	int64_t credential, confirmed_at, fresh_until, expires_at, epoch;
	bool is_in_grace; /* the server failed when it was last asked */
	bool may_delete, ends_with_epoch;
};

static struct answers {
	pthread_mutex_t mutex;
	struct answer grants[ACTION_WRITE + 1][GRANT_SETS * WAYS], refusals[REFUSAL_SETS * WAYS];
	char writers[GRANT_SETS * WAYS][AUTH_WRITER_SIZE]; /* of the grants to write */
	struct {
		struct sha256 subject;
		int64_t until;
		bool is_unknown;
	} queries[QUERIES_MAX];
	int64_t limit_empty_at; /* a leaky bucket, as the time at which it will be empty */
} * shared;

static void
reset(void *region)
{
	memset(region, 0, sizeof(struct answers));
	region_mutex_init(&((struct answers *)region)->mutex);
}

void
answers_start(void)
{
	shared = region_map("answers", sizeof(*shared), 2, reset);
}

static struct answer *
set_for(const struct subject *subject, enum action action, bool is_grant)
{
	size_t index = ((size_t)subject->hash.bytes[30] << 8 | subject->hash.bytes[31]) + action;

	return is_grant ? &shared->grants[action][index % GRANT_SETS * WAYS]
	                : &shared->refusals[index % REFUSAL_SETS * WAYS];
}

static enum action
filed_under(enum action action)
{
	return action == ACTION_DELETE ? ACTION_WRITE : action;
}

static char *
writer_of(const struct answer *grant)
{
	return shared->writers[grant - shared->grants[ACTION_WRITE]];
}

static struct answer *
find(const struct subject *subject, enum action action, bool is_grant)
{
	action = filed_under(action);

	struct answer *set = set_for(subject, action, is_grant);
	for (struct answer *answer = set; answer < set + WAYS; answer++)
		if (answer->verdict != VERDICT_NONE && answer->action == (int32_t)action &&
		    memcmp(answer->subject, subject->hash.bytes, sizeof(answer->subject)) == 0 &&
		    (answer->epoch == subject->epoch || !answer->ends_with_epoch))
			return answer;
	return NULL;
}

static void
forget(struct answer *answer)
{
	if (answer != NULL)
		answer->verdict = VERDICT_NONE;
}

/* The verdict is written last, so a process that is killed here leaves an empty slot. */
static void
store(const struct subject *subject, enum action action, const struct verdicts *verdicts,
    int64_t life, int64_t expires_at)
{
	enum verdict verdict = verdicts->of[action];
	struct answer *set = set_for(subject, action, verdict == VERDICT_ALLOWED), *slot = set;

	forget(find(subject, action, true));
	forget(find(subject, action, false));
	for (struct answer *other = set; other < set + WAYS && slot->verdict != VERDICT_NONE;
	     other++)
		if (other->verdict == VERDICT_NONE || other->confirmed_at < slot->confirmed_at)
			slot = other;

	forget(slot);
	slot->action = (int32_t)action;
	memcpy(slot->subject, subject->hash.bytes, sizeof(slot->subject));
	slot->credential = subject->credential;
	slot->confirmed_at = clock_steady();
	slot->fresh_until = slot->confirmed_at + life;
	slot->expires_at = expires_at;
	slot->epoch = subject->epoch;
	slot->ends_with_epoch = subject->is_local || verdict != VERDICT_ALLOWED;
	slot->is_in_grace = false;
	slot->may_delete = verdicts->of[ACTION_DELETE] == VERDICT_ALLOWED;
	if (action == ACTION_WRITE && verdict == VERDICT_ALLOWED)
		memcpy(writer_of(slot), verdicts->writer, AUTH_WRITER_SIZE);
	slot->verdict = (int32_t)verdict;
}

static bool
has_expired(const struct answer *answer)
{
	return answer->expires_at != INT64_MAX && clock_wall() >= answer->expires_at;
}

static enum verdict
apply(const struct answer *answer, const struct subject *subject, enum action action)
{
	if (answer->verdict != VERDICT_ALLOWED || action == ACTION_READ)
		return (enum verdict)answer->verdict;
	if (action == ACTION_DELETE && !answer->may_delete)
		return VERDICT_FORBIDDEN;
	memcpy(subject->writer, writer_of(answer), AUTH_WRITER_SIZE);
	return VERDICT_ALLOWED;
}

enum verdict
answers_recall(const struct subject *subject, enum action action)
{
	enum verdict verdict = VERDICT_NONE;

	region_lock(&shared->mutex);
	const struct answer *answer = find(subject, action, true) ?: find(subject, action, false);
	if (answer != NULL && clock_steady() < answer->fresh_until && !has_expired(answer))
		verdict = apply(answer, subject, action);
	region_unlock(&shared->mutex);
	return verdict;
}

static void
forget_credential(int64_t credential)
{
	for (size_t action = 0; action < COUNT(shared->grants); action++)
		for (size_t at = 0; at < COUNT(shared->grants[action]); at++)
			if (shared->grants[action][at].credential == credential)
				forget(&shared->grants[action][at]);
}

/* Lets the last grant stand a little longer, if it is within the grace and came from the server. */
static bool
extend(struct answer *grant, int64_t time)
{
	if (grant == NULL || grant->ends_with_epoch || has_expired(grant) ||
	    clock_steady() >= grant->confirmed_at + settings.auth_outage_grace)
		return false;
	grant->fresh_until =
	    min64(clock_steady() + time, grant->confirmed_at + settings.auth_outage_grace);
	grant->is_in_grace = true;
	return true;
}

void
answers_extend_grace(const struct subject *subject, enum action action, int64_t time_needed)
{
	region_lock(&shared->mutex);
	struct answer *grant = find(subject, action, true);
	if (grant != NULL && grant->is_in_grace)
		extend(grant, time_needed);
	region_unlock(&shared->mutex);
}

enum verdict
answers_remember(const struct subject *subject, struct verdicts verdicts, enum action action,
    int64_t life, int64_t expires_at)
{
	enum verdict outcome = verdicts.of[action];

	region_lock(&shared->mutex);
	if (outcome == VERDICT_UNKNOWN)
		forget_credential(subject->credential);
	if (outcome == VERDICT_OUTAGE &&
	    extend(find(subject, action, true), settings.auth_failure_ttl)) {
		outcome = apply(find(subject, action, true), subject, action);
		metrics_count(COUNT_AUTH_GRACE);
	} else if (outcome == VERDICT_OUTAGE) {
		store(
		    subject, filed_under(action), &verdicts, settings.auth_failure_ttl, INT64_MAX);
	} else if (outcome != VERDICT_THROTTLED) {
		for (enum action each = 0; each <= ACTION_WRITE; each++)
			if (verdicts.of[each] == VERDICT_ALLOWED)
				store(subject, each, &verdicts, life, expires_at);
			else
				store(
				    subject, each, &verdicts, settings.auth_failure_ttl, INT64_MAX);
		if (outcome == VERDICT_ALLOWED)
			apply(find(subject, action, true), subject, action);
	}
	region_unlock(&shared->mutex);
	return outcome;
}

static bool
admit_unknown_token(int64_t now)
{
	int64_t empty_at = max64(shared->limit_empty_at, now) + UNKNOWN_TOKEN_INTERVAL;

	if (empty_at > now + (int64_t)UNKNOWN_TOKEN_BURST * UNKNOWN_TOKEN_INTERVAL)
		return false;
	shared->limit_empty_at = empty_at;
	return true;
}

enum query_state
answers_begin_query(const struct subject *subject, int64_t time_needed)
{
	int64_t now = clock_steady();
	size_t vacant = QUERIES_MAX, at = 0;
	enum query_state state = QUERY_WAIT;

	region_lock(&shared->mutex);
	for (; at < QUERIES_MAX &&
	     !(shared->queries[at].until > now &&
	         sha256_equal(shared->queries[at].subject, subject->hash));
	     at++)
		if (shared->queries[at].until <= now)
			vacant = at;
	if (at == QUERIES_MAX && vacant < QUERIES_MAX) {
		bool is_unknown = find(subject, ACTION_READ, true) == NULL;

		state = !is_unknown || admit_unknown_token(now) ? QUERY_BEGUN : QUERY_THROTTLED;
		shared->queries[vacant].subject = subject->hash;
		shared->queries[vacant].until = state == QUERY_BEGUN ? now + time_needed : 0;
		shared->queries[vacant].is_unknown = is_unknown;
	}
	region_unlock(&shared->mutex);
	return state;
}

/* An unknown token that proves valid does not count against the rate limit. */
void
answers_end_query(const struct subject *subject, bool was_allowed)
{
	region_lock(&shared->mutex);
	for (size_t at = 0; at < QUERIES_MAX; at++) {
		if (shared->queries[at].until == 0 ||
		    !sha256_equal(shared->queries[at].subject, subject->hash))
			continue;
		shared->queries[at].until = 0;
		if (was_allowed && shared->queries[at].is_unknown)
			shared->limit_empty_at -= UNKNOWN_TOKEN_INTERVAL;
	}
	region_unlock(&shared->mutex);
}
