/* Calls to an issuer of OIDC tokens. Nothing but the issuer's own scheme, host and port is called.
 */
#ifndef LARDER_ISSUER_H
#define LARDER_ISSUER_H

#include "base/clock.h"
#include "base/json.h"

/* The longest that issuer_fetch_keys takes. */
#define ISSUER_FETCH_TIME (6 * SECONDS)

/* An HTTPS URL, or plain HTTP on loopback; with no user, query or fragment. */
bool issuer_is_valid(const char *issuer);

/* A final slash makes no difference. Either may be NULL. */
bool issuer_equal(const char *a, const char *b);

/*
 * Finds the issuer's key set by discovery: an object whose "keys" is not empty, for json_object_put
 * to free. On NULL, `error` says why.
 */
json_object *issuer_fetch_keys(const char *issuer, struct buf *error);

#endif
