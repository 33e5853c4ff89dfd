/*
 * Local tokens. Each is a small JSON file in DATA_DIR/tokens, named for the SHA-256 of its secret,
 * which is kept nowhere. They are not in a database because a database can be rebuilt from the
 * disk, and they cannot. A function that returns false leaves the cause in errno.
 */
#ifndef LARDER_TOKENS_H
#define LARDER_TOKENS_H

#include "base/digest.h"
#include "store/disk/key.h"

#define TOKEN_PREFIX "larder_"
#define TOKEN_ID_LENGTH 12 /* of the hash: enough to name a token by */

struct token {
	struct sha256_hex hash;
	char name[128];
	struct project scope; /* "account/project", "account", or "" for all */
	bool may_write;
	int64_t created_at;
};

struct token_secret {
	char text[sizeof(TOKEN_PREFIX) + 48];
};

void tokens_start(void);

/* Changes whenever a token is added or revoked. */
int64_t tokens_epoch(void);

/* Makes a secret, and fills in `hash` and `created_at`. */
bool token_add(struct token *token, struct token_secret *secret);
bool token_revoke(const struct token *token);

/* ENOENT if there is no such token. */
bool token_find(struct token *token, struct sha256 hash);

/* Oldest first; the caller frees the array. */
bool tokens_list(struct token **tokens, size_t *count);

/* A NULL project asks for all of them. */
bool token_covers(const struct token *token, const struct project *project);

#endif
