/* A CI job, as its token shows it, and what the trust rules that it matches give it. */
#ifndef LARDER_CI_JOB_H
#define LARDER_CI_JOB_H

#include "auth/verdict.h"
#include "trust.h"

struct ci_job {
	enum verdict
	    verdict; /* VERDICT_ALLOWED if it has rules; VERDICT_NONE if it is no job's token */
	const char *refusal; /* why it has none */
	char subject[AUTH_WRITER_SIZE];
	int64_t expires_at;

	const struct trust *trust; /* all rules; the job does not own them */
	const struct rule **rules; /* those that it matches */
	size_t count;
};

void ci_job_add_rule(struct ci_job *job, const struct rule *rule);
void ci_job_refuse(struct ci_job *job, enum verdict verdict, const char *refusal);
void ci_job_free(struct ci_job *job);

/*
 * Matches the claims of an OIDC token against `job->trust`. Returns the issuer if its signature is
 * all that is left to check. Until that is done, the verdict must not be acted on.
 */
const char *ci_job_read_claims(struct ci_job *job, json_object *claims);

/* The most that any of its rules gives. The writer names the oldest rule that gives that much. */
struct verdicts ci_job_verdicts(const struct ci_job *job, const struct project *project);

/* The project, or else the account, that all of its rules are for; otherwise "". */
struct project ci_job_scope(const struct ci_job *job);

#endif
