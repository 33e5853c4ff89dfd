/*
 * The token that a CI job gets in exchange for its OIDC token. Nothing is stored for it. It holds
 * its expiry, the job's subject, and a signature by the key of each rule that the job matched:
 *
 *	larder_job.EXPIRY.SUBJECT~RULE.SIGNATURE~RULE.SIGNATURE
 *
 * So it is good on every node that has those rules, and loses the rights of one that is removed.
 * None of its characters needs escaping in a URL.
 */
#ifndef LARDER_JOB_TOKEN_H
#define LARDER_JOB_TOKEN_H

#include "auth/ci_job.h"

#define JOB_TOKEN_PREFIX TOKEN_PREFIX "job."

/* It is good until `job->expires_at`. */
void job_token_make(struct buf *to, const struct ci_job *job);

/* Fills in a job that has only its `trust`, from a token that has the prefix. */
void job_token_read(struct ci_job *job, const char *token);

#endif
