#include "auth/ci.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "auth/issuer_keys.h"
#include "auth/job_token.h"
#include "base/file.h"
#include "base/text.h"
#include "log.h"
#include "metrics.h"
#include "node.h"
#include "settings/settings.h"

/* The rules as they were read at one time. A request keeps its copy while they are replaced. */
struct rules {
	struct trust trust;
	int64_t version;
	size_t users;
};

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static struct rules *current;

/* The file counts too, since another node's may be copied here. */
static int64_t
rules_version(void)
{
	struct stat st = { 0 };
	int64_t epoch = tokens_epoch();
	int error = fstatat(node_dir(), TRUST_PATH, &st, 0) == 0 ? 0 : errno;
	const int64_t facts[] = { epoch, error, st.st_size, file_mtime_ns(&st),
		st.st_ctim.tv_nsec };

	return fingerprint_of(file_identity(&st), facts, COUNT(facts));
}

/* With the mutex held. */
static void
let_go(struct rules *rules)
{
	if (rules != NULL && --rules->users == 0) {
		trust_free(&rules->trust);
		free(rules);
	}
}

static struct rules *
load_rules(int64_t version)
{
	struct rules *rules = xmalloc(sizeof(*rules));

	*rules = (struct rules){ .version = version, .users = 1 };
	if (trust_load(&rules->trust))
		return rules;
	log_error("cannot read the trust rules in %s/" TRUST_PATH ": %s", settings.data_dir,
	    errno == EBADMSG ? "the file is damaged" : strerror(errno));
	metrics_count(COUNT_ERROR_STORAGE);
	let_go(rules);
	return NULL;
}

/* Refuses the job if the rules cannot be read. */
static bool
take_rules(struct ci_job *job)
{
	int64_t version = rules_version();

	pthread_mutex_lock(&mutex);
	if (current == NULL || current->version != version) {
		let_go(current);
		current = load_rules(version);
	}
	if (current != NULL) {
		current->users++;
		job->trust = &current->trust;
	}
	pthread_mutex_unlock(&mutex);
	if (job->trust == NULL)
		ci_job_refuse(
		    job, VERDICT_OUTAGE, "The trust rules cannot be read; the log says why");
	return job->trust != NULL;
}

void
ci_release(struct ci_job *job)
{
	if (job->trust != NULL) {
		pthread_mutex_lock(&mutex);
		let_go((struct rules *)job->trust);
		pthread_mutex_unlock(&mutex);
	}
	ci_job_free(job);
}

/* Returns the issuer whose signature is left to check, if any. Tuist's issuer is no URL. */
static const char *
read_token(struct ci_job *job, const char *token)
{
	const char *issuer = NULL;

	*job = (struct ci_job){ 0 };
	if (text_after(token, JOB_TOKEN_PREFIX) != NULL) {
		if (take_rules(job))
			job_token_read(job, token);
		return NULL;
	}

	json_object *claims = jws_claims(token);
	if (text_after(json_member_text(claims, "iss") ?: "", "http") != NULL && take_rules(job))
		issuer = ci_job_read_claims(job, claims);
	json_object_put(claims);
	return issuer;
}

static void
check_signature(struct ci_job *job, const char *issuer, const char *token)
{
	struct jws jws;

	jws_open(&jws, token);
	if (jws.algorithm != JWS_RS256 && jws.algorithm != JWS_ES256) {
		ci_job_refuse(
		    job, VERDICT_UNKNOWN, "The OIDC token is signed with neither RS256 nor ES256");
	} else {
		enum verdict verdict = issuer_keys_verify(issuer, &jws);

		if (verdict == VERDICT_UNKNOWN)
			ci_job_refuse(
			    job, verdict, "The OIDC token is not signed by a key of its issuer");
		else if (verdict != VERDICT_ALLOWED)
			ci_job_refuse(
			    job, verdict, "The issuer's keys cannot be had now; try again");
	}
	jws_close(&jws);
}

void
ci_identify(struct ci_job *job, const char *token)
{
	const char *issuer = read_token(job, token);

	if (issuer != NULL)
		check_signature(job, issuer, token);
	if (job->verdict != VERDICT_NONE)
		metrics_count(text_after(token, JOB_TOKEN_PREFIX) != NULL ? COUNT_AUTH_TOKEN
		                                                          : COUNT_AUTH_JWT);
}

enum verdict
ci_scope(const char *token, struct project *scope)
{
	struct ci_job job;

	read_token(&job, token);
	*scope = ci_job_scope(&job);
	ci_release(&job);
	return job.verdict;
}
