/*
 * The public keys of the issuers that trust rules name. They are kept in DATA_DIR/issuers, so they
 * outlast a restart during an outage. They are fetched again when they are old or do not verify a
 * token: by one request of the whole pool, and not more often than every few seconds.
 */
#ifndef LARDER_ISSUER_KEYS_H
#define LARDER_ISSUER_KEYS_H

#include "auth/jws.h"
#include "auth/verdict.h"

void issuer_keys_start(void);

/* VERDICT_ALLOWED if the issuer signed it, VERDICT_UNKNOWN if not, or VERDICT_OUTAGE. */
enum verdict issuer_keys_verify(const char *issuer, const struct jws *jws);

#endif
