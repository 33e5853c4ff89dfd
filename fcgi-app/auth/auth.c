#include "auth/auth.h"

#include <errno.h>
#include <string.h>

#include "auth/answers.h"
#include "auth/ci.h"
#include "auth/credential.h"
#include "auth/issuer_keys.h"
#include "auth/jwt.h"
#include "auth/tuist.h"
#include "base/text.h"
#include "base/thread.h"
#include "log.h"
#include "reply.h"
#include "settings/public_keys.h"
#include "settings/settings.h"
#include "tokens.h"

/* larderctl's changes count at once; one made by hand in DATA_DIR/tokens, after this long. */
#define LOCAL_LIFE (3 * SECONDS)

#define QUERY_TIME (2 * TUIST_CALL_TIMEOUT + SECONDS)

/* A waiter looks again after an eighth of its wait so far, so that hundreds cost little. */
#define QUERY_POLL_MIN 2

struct question {
	struct request *req;
	const char *token;
	enum action action;
	struct subject subject;
};

/* A hash of the auth settings, so that answers remembered under other settings are not used. */
static int64_t settings_id;

void
auth_start(void)
{
	const char *const values[] = { settings.server_url, settings.server_auth_path,
		settings.guardian_secret_key, settings.cache_token_public_key,
		settings.oauth_client_id };
	struct buf text = { 0 };

	if (!jwt_start())
		log_fatal(PUBLIC_KEYS_RULE);
	for (size_t i = 0; i < COUNT(values); i++)
		buf_printf(&text, "%s\n", values[i] != NULL ? values[i] : "");
	settings_id = digest_id(text.data);
	buf_free(&text);
	tokens_start();
	answers_start();
	issuer_keys_start();
}

static bool
is_local_token(const char *token)
{
	return text_after(token, TOKEN_PREFIX) != NULL;
}

static struct sha256
hash_subject(const char *token, const struct project *project)
{
	struct hasher *hasher = hasher_begin();

	hasher_add(hasher, &settings_id, sizeof(settings_id));
	hasher_add(hasher, project->name, strlen(project->name) + 1);
	hasher_add(hasher, token, strlen(token));
	return hasher_end(hasher);
}

/* VERDICT_ALLOWED if there is such a token, and it has not expired. */
static enum verdict
find_local_token(struct token *token, const char *secret)
{
	metrics_count(COUNT_AUTH_TOKEN);
	if (!token_find(token, sha256_of(secret, strlen(secret)))) {
		if (errno == ENOENT)
			return VERDICT_UNKNOWN;
		log_error("cannot read a token in %s: %s", settings.data_dir, strerror(errno));
		return VERDICT_OUTAGE;
	}
	if (clock_wall() >= token->expires_at)
		return VERDICT_UNKNOWN;
	token_note_use(token);
	return VERDICT_ALLOWED;
}

/* The node can make such a decision again cheaply, so only one with a grant is remembered. */
static enum verdict
remember_local(struct question *question, struct verdicts verdicts, int64_t expires_at)
{
	question->subject.is_local = true;
	return verdicts.of[ACTION_READ] == VERDICT_ALLOWED
	    ? answers_remember(
	          &question->subject, verdicts, question->action, LOCAL_LIFE, expires_at)
	    : verdicts.of[question->action];
}

static enum verdict
judge_local_token(struct question *question)
{
	struct token token;
	enum verdict verdict = find_local_token(&token, question->token);

	if (verdict != VERDICT_ALLOWED)
		return verdict;
	if (!rights_cover(&token.rights, &question->req->project))
		return VERDICT_FORBIDDEN;

	struct verdicts verdicts = verdicts_from_right(token.rights.most);
	token.hash.text[TOKEN_ID_LENGTH] = '\0';
	writer_name(
	    verdicts.writer, "token", token.name[0] != '\0' ? token.name : token.hash.text, NULL);
	return remember_local(question, verdicts, token.expires_at);
}

/* VERDICT_NONE if the token is not a CI job's. */
static enum verdict
judge_ci_job(struct question *question)
{
	struct ci_job job;

	ci_identify(&job, question->token);

	enum verdict verdict = job.verdict != VERDICT_ALLOWED
	    ? job.verdict
	    : remember_local(
	          question, ci_job_verdicts(&job, &question->req->project), job.expires_at);
	ci_release(&job);
	return verdict;
}

static enum verdict
ask_server(const struct question *question, int64_t expires_at)
{
	/* The previous query may have just stored the answer. */
	enum verdict verdict = answers_recall(&question->subject, question->action);

	if (verdict == VERDICT_NONE) {
		answers_extend_grace(&question->subject, question->action, QUERY_TIME);

		struct verdicts verdicts = tuist_ask(
		    question->token, &question->req->project, question->req->tag, &expires_at);

		metrics_count(COUNT_AUTH_SERVER);
		if (verdicts.of[ACTION_READ] == VERDICT_ALLOWED)
			expires_at =
			    min64(expires_at, jwt_read_accepted(question->token, verdicts.writer));
		verdict = answers_remember(&question->subject, verdicts, question->action,
		    settings.auth_success_ttl, expires_at);
	}
	answers_end_query(&question->subject, verdict == VERDICT_ALLOWED);
	return verdict;
}

/* One call for many simultaneous requests: the others wait here for its answer. */
static enum verdict
wait_for_server(const struct question *question, int64_t expires_at)
{
	static metric waiting;
	int64_t began = clock_running(), deadline = began + QUERY_TIME;
	enum verdict verdict = VERDICT_NONE;
	enum query_state state = QUERY_WAIT;

	thread_will_wait();
	bool may_wait = ++waiting <= settings.fcgi_threads / 2; /* the rest are for hits */
	while (verdict == VERDICT_NONE && may_wait && clock_running() < deadline &&
	    (state = answers_begin_query(&question->subject, QUERY_TIME)) == QUERY_WAIT) {
		clock_sleep(QUERY_POLL_MIN + (clock_running() - began) / 8);
		verdict = answers_recall(&question->subject, question->action);
	}
	if (state == QUERY_BEGUN)
		verdict = ask_server(question, expires_at);
	waiting--;

	if (verdict != VERDICT_NONE)
		return verdict;
	if (state == QUERY_WAIT && may_wait)
		return answers_remember(
		    &question->subject, verdicts_alike(VERDICT_OUTAGE), question->action, 0, 0);
	metrics_count(COUNT_AUTH_THROTTLED);
	return VERDICT_THROTTLED;
}

static enum verdict
judge(struct question *question)
{
	const struct project *project = &question->req->project;
	struct subject *subject = &question->subject;

	subject->credential = digest_id(question->token);

	/* Neither a CI job's token nor a local one leaves this machine, whether or not it is good.
	 */
	enum verdict verdict = judge_ci_job(question);
	if (verdict != VERDICT_NONE)
		return verdict;
	if (is_local_token(question->token))
		return judge_local_token(question);

	struct jwt jwt = jwt_examine(question->token, project);
	if (jwt.verdicts.of[question->action] != VERDICT_NONE) {
		metrics_count(COUNT_AUTH_JWT);
		return answers_remember(subject, jwt.verdicts, question->action,
		    settings.auth_success_ttl, jwt.expires_at);
	}
	if (settings.server_url == NULL)
		return jwt.is_verified ? VERDICT_FORBIDDEN : VERDICT_UNKNOWN;
	return wait_for_server(question, jwt.expires_at);
}

static enum verdict
decide_by_token(struct request *req, enum action action)
{
	struct buf storage = { 0 };
	struct question question = { req,
		credential_parse(request_param(req, "HTTP_AUTHORIZATION"), &storage), action,
		{ .epoch = tokens_epoch(), .writer = req->writer } };
	enum verdict verdict = VERDICT_UNKNOWN;

	if (question.token != NULL) {
		question.subject.hash = hash_subject(question.token, &req->project);
		if ((verdict = answers_recall(&question.subject, action)) != VERDICT_NONE)
			metrics_count(COUNT_AUTH_CACHED);
		else
			verdict = judge(&question);
	}
	buf_free(&storage);
	return verdict;
}

static bool
is_public(const struct project *project)
{
	return settings.public_read != NULL &&
	    (settings_list_has(settings.public_read, project->name, strlen(project->name)) ||
	        settings_list_has(
	            settings.public_read, project->name, strcspn(project->name, "/")));
}

static enum verdict
decide(struct request *req, enum action action)
{
	return action == ACTION_READ && is_public(&req->project) ? VERDICT_ALLOWED
	                                                         : decide_by_token(req, action);
}

static bool
enforce(struct request *req, enum verdict verdict, const char *if_forbidden)
{
	switch (verdict) {
	case VERDICT_ALLOWED:
		return true;
	case VERDICT_UNKNOWN:
		reply_error(req, 401,
		    request_param(req, "HTTP_AUTHORIZATION") == NULL
		        ? "Missing Authorization header"
		        : "The token is invalid, expired or revoked");
		break;
	case VERDICT_UNPAID:
		reply_error(req, 402, "The account needs a paid plan to use the cache");
		break;
	case VERDICT_FORBIDDEN:
		reply_error(req, 403, if_forbidden);
		break;
	case VERDICT_THROTTLED:
		reply_error(req, 429, "Too many tokens are being checked; try again");
		break;
	default:
		reply_error(req, 503, "The token cannot be checked now; try again");
	}
	return false;
}

bool
auth_require(struct request *req)
{
	static const char *const refusals[] = {
		[ACTION_READ] = "The token may not read this project",
		[ACTION_WRITE] = "The token may not write to this project",
		[ACTION_DELETE] = "The token may not delete from this project",
	};
	enum action action = req->is_delete ? ACTION_DELETE
	    : req->is_write                 ? ACTION_WRITE
	                                    : ACTION_READ;
	enum verdict verdict = decide(req, action);

	if (verdict == VERDICT_ALLOWED)
		conn_set_project(req->conn, req->project.name);
	return enforce(req, verdict, refusals[action]);
}

bool
auth_may_read(struct request *req)
{
	if (req->project.name[0] == '\0' || decide(req, ACTION_READ) != VERDICT_ALLOWED)
		return false;
	conn_set_project(req->conn, req->project.name);
	return true;
}

bool
auth_token_may(struct request *req, enum action action)
{
	return decide_by_token(req, action) == VERDICT_ALLOWED;
}

bool
auth_require_admin(struct request *req)
{
	struct buf storage = { 0 };
	const char *secret = credential_parse(request_param(req, "HTTP_AUTHORIZATION"), &storage);
	struct token token;
	enum verdict verdict = secret != NULL && is_local_token(secret)
	    ? find_local_token(&token, secret)
	    : VERDICT_UNKNOWN;

	if (verdict == VERDICT_ALLOWED && token.rights.most != RIGHT_MONITOR &&
	    (token.rights.most != RIGHT_DELETE || !rights_cover(&token.rights, NULL)))
		verdict = VERDICT_FORBIDDEN;
	buf_free(&storage);
	return enforce(
	    req, verdict, "This needs a local token with full access, or one for monitoring");
}

bool
auth_is_local(const struct request *req)
{
	const char *address = request_param(req, "REMOTE_ADDR") ?: "";

	/* Caddy names the client itself as the one it forwards for. */
	const char *forwarded = request_param(req, "HTTP_X_FORWARDED_FOR");
	if ((forwarded != NULL && !text_equal(forwarded, address)) ||
	    request_param(req, "HTTP_FORWARDED") != NULL)
		return false;
	address = text_after(address, "::ffff:") ?: address;
	return text_after(address, "127.") != NULL || text_equal(address, "::1");
}
