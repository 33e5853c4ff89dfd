/* The form of a signed JSON Web Token, whoever issued it: its header, signature and times. */
#ifndef LARDER_JWS_H
#define LARDER_JWS_H

#include "base/json.h"

#include <openssl/types.h>

enum jws_algorithm { JWS_UNUSABLE, JWS_HS512, JWS_ES256, JWS_RS256 };

struct jws {
	enum jws_algorithm algorithm;
	json_object *header;
	const char *text; /* what the signature covers */
	size_t size;
	struct buf signature;
};

/* Takes any text, and keeps the pointer. What is malformed is JWS_UNUSABLE, and signed by no one.
 */
void jws_open(struct jws *jws, const char *token);
void jws_close(struct jws *jws);

/* Each kind of key serves only its own algorithm. */
bool jws_is_signed_with(const struct jws *jws, const char *secret);
bool jws_is_signed_by(const struct jws *jws, EVP_PKEY *key);

/* By a key of a JSON Web Key Set, which may be NULL: the one that the header names, if it does. */
bool jws_is_signed_by_set(const struct jws *jws, json_object *set);

/* The claims, unverified, for json_object_put to free; or NULL. */
json_object *jws_claims(const char *token);

/* On the wall clock. INT64_MAX if there is no "exp", and 0 if it is no number. */
int64_t jws_expiry(json_object *claims);
bool jws_is_current(json_object *claims);

#endif
