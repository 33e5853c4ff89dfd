#include "auth/ci_job.h"

#include <stdlib.h>

#include "auth/jws.h"
#include "base/text.h"
#include "issuer.h"

void
ci_job_add_rule(struct ci_job *job, const struct rule *rule)
{
	job->rules = xrealloc(job->rules, (job->count + 1) * sizeof(const struct rule *));
	job->rules[job->count++] = rule;
	job->verdict = VERDICT_ALLOWED;
}

void
ci_job_refuse(struct ci_job *job, enum verdict verdict, const char *refusal)
{
	job->verdict = verdict;
	job->refusal = refusal;
	job->count = 0;
}

void
ci_job_free(struct ci_job *job)
{
	free(job->rules);
}

const char *
ci_job_read_claims(struct ci_job *job, json_object *claims)
{
	const char *issuer = NULL;
	bool is_audience = false;

	for (size_t i = 0; i < job->trust->count; i++) {
		const struct rule *rule = &job->trust->rules[i];

		if (!issuer_equal(rule->issuer, json_member_text(claims, "iss")))
			continue;
		issuer = issuer ?: rule->issuer;
		if (!rule_is_audience(rule, claims))
			continue;
		is_audience = true;
		if (rule_matches(rule, claims))
			ci_job_add_rule(job, rule);
	}
	if (issuer == NULL)
		return NULL;

	text_copy(job->subject, sizeof(job->subject), json_member_text(claims, "sub") ?: "");
	job->expires_at = jws_expiry(claims);
	if (job->expires_at == INT64_MAX)
		ci_job_refuse(job, VERDICT_UNKNOWN, "The OIDC token has no expiry");
	else if (!jws_is_current(claims))
		ci_job_refuse(
		    job, VERDICT_UNKNOWN, "The OIDC token has expired, or is not valid yet");
	else if (!is_audience)
		ci_job_refuse(job, VERDICT_UNKNOWN, "No trust rule has the OIDC token's audience");
	else if (job->count == 0)
		ci_job_refuse(
		    job, VERDICT_FORBIDDEN, "No trust rule matches the OIDC token's claims");
	return job->verdict != VERDICT_UNKNOWN ? issuer : NULL;
}

struct verdicts
ci_job_verdicts(const struct ci_job *job, const struct project *project)
{
	const struct rule *best = NULL;

	for (size_t i = 0; i < job->count; i++)
		if (rights_cover(&job->rules[i]->rights, project) &&
		    (best == NULL || job->rules[i]->rights.most > best->rights.most))
			best = job->rules[i];
	if (best == NULL)
		return verdicts_alike(VERDICT_FORBIDDEN);

	struct verdicts verdicts = verdicts_from_right(best->rights.most);
	writer_name(verdicts.writer, "trust", best->name, job->subject);
	return verdicts;
}

struct project
ci_job_scope(const struct ci_job *job)
{
	struct project scope = { "" };

	for (size_t i = 0; i < job->count; i++)
		scope = i == 0 ? job->rules[i]->rights.scope
		               : verdict_shared_scope(scope, job->rules[i]->rights.scope);
	return scope;
}
