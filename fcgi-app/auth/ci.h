/*
 * Tells the tokens of CI jobs from others, by the trust rules as they are now. Such a token is a
 * job token, or an OIDC token whose issuer a rule names. No other issuer is ever called.
 */
#ifndef LARDER_CI_H
#define LARDER_CI_H

#include "auth/ci_job.h"

/* Takes any token, and verifies a job's. This may wait for its issuer. ci_release must follow. */
void ci_identify(struct ci_job *job, const char *token);
void ci_release(struct ci_job *job);

/* The job's scope, and its verdict but for the signature of an OIDC token, which is not checked. */
enum verdict ci_scope(const char *token, struct project *scope);

#endif
