#include "auth/tuist.h"

#include "auth_server.h"
#include "log.h"
#include "metrics.h"
#include "settings/settings.h"

/* A list of projects is not paged, and can be thousands long, so it is filtered as it arrives. */
#define REPLY_COST_MAX (512 * KiB)

/* Returns the reply, with only this project in its lists, if it is a 200 with a JSON object. */
static json_object *
call_server(struct http_call *call, void (*ask)(struct http_call *, const char *token),
    const char *token, const struct project *project, const char *request_id)
{
	struct json_filter filter = { verdict_keep_name, (void *)project, REPLY_COST_MAX };

	*call = (struct http_call){
		.timeout = TUIST_CALL_TIMEOUT, .sink = json_filter_add, .sink_arg = &filter
	};
	http_header(call, "x-request-id: %s", request_id);
	ask(call, token);
	call->sink_arg = NULL;

	json_object *reply = json_filter_end(&filter);
	if (call->status == 200)
		return reply;
	json_object_put(reply);
	return NULL;
}

static struct verdicts
no_answer(const struct http_call *call)
{
	if (call->status == 429)
		return verdicts_alike(VERDICT_THROTTLED);
	if (call->status == 0)
		log_error("the auth server is unreachable: %s: %s", call->url.data, call->error);
	else if (call->status == 200)
		log_error("the auth server gave a malformed reply: %s", call->url.data);
	else
		log_error("the auth server answered %d: %s", call->status, call->url.data);
	metrics_count(COUNT_ERROR_AUTH_SERVER);
	return verdicts_alike(VERDICT_OUTAGE);
}

/*
 * A failure here is an outage, and no reason to try the list of projects: that would let a token
 * write which may only read.
 */
static struct verdicts
introspect(
    const char *token, const struct project *project, const char *request_id, int64_t *expires_at)
{
	struct verdicts verdicts = verdicts_alike(VERDICT_NONE);
	struct http_call call;

	json_object *reply = call_server(&call, auth_server_introspect, token, project, request_id);
	json_object *active = json_member(reply, "active", json_type_boolean);
	json_object *grants = json_member(reply, "cache_grants", json_type_object);
	int64_t seconds = json_object_get_int64(json_member(reply, "exp", json_type_int));

	if (active == NULL)
		verdicts = no_answer(&call);
	else if (json_object_get_boolean(active))
		verdicts = verdicts_from_grants(grants, project,
		    verdict_is_unpaid(reply, "cache_payment_required", project),
		    grants != NULL ? VERDICT_FORBIDDEN : VERDICT_NONE);
	writer_name_tuist(verdicts.writer, reply, token);
	if (seconds > 0 && seconds < *expires_at / SECONDS)
		*expires_at = seconds * SECONDS;
	json_object_put(reply);
	http_free(&call);
	return verdicts;
}

/* Reads the reply of /api/projects and that of /api/cache/access alike. */
static struct verdicts
list_projects(const char *token, const struct project *project, const char *request_id)
{
	struct http_call call;
	struct verdicts verdicts;

	json_object *reply = call_server(&call, auth_server_get_access, token, project, request_id);
	json_object *grants = json_member(reply, "cache_grants", json_type_object);
	json_object *projects = json_member(reply, "projects", json_type_array);
	bool is_unpaid = verdict_is_unpaid(reply, "payment_required", project);

	if (call.status == 401 || call.status == 402 || call.status == 403)
		verdicts = verdicts_alike((enum verdict)call.status);
	else if (grants == NULL && projects == NULL)
		verdicts = no_answer(&call);
	else if (grants == NULL && !is_unpaid && verdict_is_listed(projects, project))
		verdicts = verdicts_alike(VERDICT_ALLOWED);
	else
		verdicts = verdicts_from_grants(grants, project, is_unpaid, VERDICT_FORBIDDEN);
	json_object_put(reply);
	http_free(&call);
	return verdicts;
}

struct verdicts
tuist_ask(
    const char *token, const struct project *project, const char *request_id, int64_t *expires_at)
{
	if (settings.oauth_client_id != NULL) {
		struct verdicts verdicts = introspect(token, project, request_id, expires_at);

		if (verdicts.of[ACTION_READ] != VERDICT_NONE)
			return verdicts;
	}
	return list_projects(token, project, request_id);
}
