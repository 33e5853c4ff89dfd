#include "auth/exchange.h"

#include "auth/ci.h"
#include "auth/credential.h"
#include "auth/job_token.h"
#include "auth/jws.h"
#include "base/text.h"
#include "issuer.h"
#include "log.h"
#include "reply.h"
#include "settings/table.h"

struct protocol exchange_protocol = { "exchange" };

/* What the job asks for, but no more than any of its rules allows. 0 if that is no duration. */
static int64_t
lifetime_of(const struct request *req, const struct ci_job *job)
{
	const char *asked = request_query(req, "lifetime");
	int64_t lifetime = INT64_MAX;
	struct buf allowed = { 0 };
	char text[32];

	if (asked != NULL &&
	    (!text_copy(text, sizeof(text), asked) ||
	        !setting_assign(
	            &(struct setting){ "lifetime", SETTING_DURATION, &lifetime, .least = "1s" },
	            text, &allowed)))
		lifetime = 0;
	buf_free(&allowed);
	for (size_t i = 0; i < job->count; i++)
		lifetime = min64(lifetime, job->rules[i]->lifetime);
	return lifetime;
}

/* Plain text spares a shell script the parsing. */
static void
send_token(struct request *req, const struct buf *token, int64_t lifetime)
{
	reply_header(req, "Cache-Control", "no-store");
	if (text_after(request_param(req, "HTTP_ACCEPT") ?: "", "text/plain") != NULL) {
		reply_bytes(req, 200, "text/plain", token->data, token->size);
		return;
	}

	json_object *body = json_object_new_object();
	json_set_text(body, "token", token->data);
	json_set_number(body, "expires_in", lifetime / SECONDS);
	reply_json(req, 200, body);
}

static void
issue(struct request *req, struct ci_job *job)
{
	int64_t lifetime = lifetime_of(req, job);
	char holder[AUTH_WRITER_SIZE];
	struct buf token = { 0 };

	job->expires_at = clock_wall() + lifetime;
	job_token_make(&token, job);
	if (lifetime == 0) {
		reply_error(req, 400, "lifetime is a duration such as 90m or 2h");
	} else if (token.size > CREDENTIAL_MAX / 2) {
		reply_error(
		    req, 422, "The OIDC token matches too many trust rules for one job token");
	} else {
		writer_name(holder, "trust", job->rules[0]->name, job->subject);
		log_info("gave a job token for %s to %s", phrase_duration(lifetime).text, holder);
		send_token(req, &token, lifetime);
	}
	buf_free(&token);
}

/* The job is not told what the rules are; the operator is. */
static void
log_mismatches(const struct ci_job *job, const char *token)
{
	json_object *claims = jws_claims(token);
	struct buf text = { 0 };

	for (size_t i = 0; i < job->trust->count; i++) {
		const struct rule *rule = &job->trust->rules[i];

		if (issuer_equal(rule->issuer, json_member_text(claims, "iss")) &&
		    rule_is_audience(rule, claims)) {
			buf_puts(&text, text.size > 0 ? "; " : "");
			rule_explain(&text, rule, claims);
		}
	}
	log_info("%s matches no trust rule: %s", job->subject, buf_text(&text));
	buf_free(&text);
	json_object_put(claims);
}

/* A job token is not taken, or it could be renewed for ever. */
void
exchange_token(struct request *req)
{
	struct buf storage = { 0 };
	const char *token = credential_parse(request_param(req, "HTTP_AUTHORIZATION"), &storage);
	struct ci_job job = { 0 };

	if (token != NULL && text_after(token, TOKEN_PREFIX) == NULL)
		ci_identify(&job, token);
	if (job.verdict == VERDICT_FORBIDDEN)
		log_mismatches(&job, token);
	if (job.verdict == VERDICT_ALLOWED)
		issue(req, &job);
	else if (job.verdict != VERDICT_NONE)
		reply_error(req, (int)job.verdict, job.refusal);
	else
		reply_error(
		    req, 401, "This needs an OIDC token from an issuer that a trust rule names");
	ci_release(&job);
	buf_free(&storage);
}
