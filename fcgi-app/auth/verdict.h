/* What is known of one credential and one project. */
#ifndef LARDER_VERDICT_H
#define LARDER_VERDICT_H

#include "auth/writer.h"
#include "base/json.h"
#include "rights.h"

/* Whoever may do one of these may do those before it. */
enum action { ACTION_READ, ACTION_WRITE, ACTION_DELETE, ACTION_COUNT };

/* The refusals are their HTTP statuses. */
enum verdict {
	VERDICT_NONE = 0, /* this source cannot say: ask the next */
	VERDICT_ALLOWED = 200,
	VERDICT_UNKNOWN = 401,
	VERDICT_UNPAID = 402,
	VERDICT_FORBIDDEN = 403,
	VERDICT_THROTTLED = 429,
	VERDICT_OUTAGE = 503,
};

struct verdicts {
	enum verdict of[ACTION_COUNT];
	char writer[AUTH_WRITER_SIZE]; /* needed if writing is allowed */
};

static inline struct verdicts
verdicts_alike(enum verdict verdict)
{
	return (struct verdicts){ { verdict, verdict, verdict } };
}

/* For a project that the rights cover. */
struct verdicts verdicts_from_right(enum right most);

/* Is the project in this array of names, or of objects with a "full_name"? */
bool verdict_is_listed(json_object *list, const struct project *project);

/* Is the project's account in the array that is this member of `claims`? */
bool verdict_is_unpaid(json_object *claims, const char *member, const struct project *project);

/* A json_shrink_fn that keeps only the names that the functions here look for. */
bool verdict_keep_name(void *project, json_object **item);

/* The project, or else the account, that two scopes share; otherwise "". */
struct project verdict_shared_scope(struct project a, struct project b);

/* The project, or else the account, that all names in such arrays share; otherwise "". */
struct project verdict_common_scope(json_object *const *lists, size_t count);

/* Reads a "cache_grants" object. A project that it does not name at all gets `otherwise`. */
struct verdicts verdicts_from_grants(
    json_object *grants, const struct project *project, bool is_unpaid, enum verdict otherwise);

#endif
