/*
 * The keys that S3 requests are signed with: static ones, or those of a role, which are renewed
 * before they expire. No role is looked up unless a setting names it.
 */
#ifndef LARDER_CREDENTIALS_H
#define LARDER_CREDENTIALS_H

#include "base/buf.h"

struct credentials {
	struct buf key_id, secret, session_token;
};

/* Fills a zeroed `copy`, which the caller frees whatever the outcome. */
bool credentials_get(struct credentials *copy);
void credentials_free(struct credentials *credentials);

/* For when S3 has refused the keys: a role's are then renewed whatever their expiry says. */
void credentials_renew_soon(void);

#endif
