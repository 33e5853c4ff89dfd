/* The keys in CACHE_TOKEN_PUBLIC_KEY. */
#ifndef LARDER_PUBLIC_KEYS_H
#define LARDER_PUBLIC_KEYS_H

#include "base/base.h"

#include <openssl/types.h>

#define PUBLIC_KEYS_RULE "CACHE_TOKEN_PUBLIC_KEY must be one or more P-256 public keys in PEM"

/* Starts zeroed. */
struct public_keys {
	EVP_PKEY *keys[16];
	size_t count;
};

/* Replaces `set`. False if the setting breaks the rule; left unset, it gives no keys. */
bool public_keys_load(struct public_keys *set);
void public_keys_free(struct public_keys *set);

#endif
