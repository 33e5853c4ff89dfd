/*
 * Local tokens. Each is a small JSON file in DATA_DIR/tokens, named for the SHA-256 of its secret,
 * which is kept nowhere. They are not in a database because a database can be rebuilt from the
 * disk, and they cannot. A function that returns false leaves the cause in errno.
 */
#ifndef LARDER_TOKENS_H
#define LARDER_TOKENS_H

#include "base/digest.h"
#include "rights.h"

#define TOKENS_FOLDER "tokens"
#define TOKEN_PREFIX "larder_"
#define TOKEN_ID_LENGTH 12 /* of the hash: enough to name a token by */

struct token {
	struct sha256_hex hash;
	char name[128];
	struct rights rights;
	int64_t created_at, expires_at; /* INT64_MAX if it does not expire */
};

struct token_secret {
	char text[sizeof(TOKEN_PREFIX) + 48];
};

void tokens_start(void);

/* Changes whenever a token or a trust rule is added or removed. */
int64_t tokens_epoch(void);

/* Durably replaces a file of the folder, which only its owner may read. Changes the epoch. */
bool tokens_put_file(const char *name, const struct buf *text);

/* Makes a secret, and fills in `hash` and `created_at`. */
bool token_add(struct token *token, struct token_secret *secret);
bool token_revoke(const struct token *token);

/* ENOENT if there is no such token. One that has expired is still found. */
bool token_find(struct token *token, struct sha256 hash);

/* Oldest first; the caller frees the array. */
bool tokens_list(struct token **tokens, size_t *count);

/*
 * The last use on this node, to the minute. It is 0 for never, and -1 if the token was made by
 * another node or an older release and has not been used here since.
 */
int64_t token_last_use(const struct token *token);
void token_note_use(const struct token *token);

#endif
