/* The Tuist server's JSON Web Tokens, verified here. Each key serves only its own algorithm. */
#ifndef LARDER_JWT_H
#define LARDER_JWT_H

#include "auth/verdict.h"

struct jwt {
	bool is_verified;   /* signed by a key of ours, and good now */
	int64_t expires_at; /* INT64_MAX if it does not say, or is not signed by a key of ours */
	struct verdicts verdicts;
};

/* Loads CACHE_TOKEN_PUBLIC_KEY. False unless that is unset, or one or more P-256 keys. */
bool jwt_start(void);

/* Takes any token. One that is not verified has no verdicts. */
struct jwt jwt_examine(const char *token, const struct project *project);

/*
 * The one project, or else the one account, that a token signed by a key of ours names; otherwise
 * "". True if the auth server cannot grant it others.
 */
bool jwt_scope(const char *token, struct project *scope);

/*
 * The expiry that a token claims, unverified, and its writer if that is still "". Call it only once
 * the auth server has accepted the token.
 */
int64_t jwt_read_accepted(const char *token, char *writer);

#endif
