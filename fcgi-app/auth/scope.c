#include "auth/scope.h"

#include <errno.h>
#include <pthread.h>
#include <string.h>

#include "auth/credential.h"
#include "auth/jwt.h"
#include "base/text.h"
#include "settings/settings.h"
#include "tokens.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static struct known {
	struct sha256 hash;
	struct project scope;
} table[256];

static bool
look_up(struct known *known, const char *secret)
{
	struct token token;

	if (text_after(secret, TOKEN_PREFIX) != NULL) {
		if (!token_find(&token, known->hash))
			return false;
		known->scope = token.scope;
	} else if (!jwt_scope(secret, &known->scope) && settings.default_account != NULL) {
		known->scope.name[0] = '\0'; /* the server may let it use the default account too */
	}
	return true;
}

bool
scope_of(struct project *scope, const char *authorization)
{
	struct buf storage = { 0 };
	const char *secret = credential_parse(authorization, &storage) ?: "";
	struct known known = { sha256_of(secret, strlen(secret)) };
	struct known *slot = &table[known.hash.bytes[0] % COUNT(table)];
	bool exists = true;

	pthread_mutex_lock(&mutex);
	bool is_known = sha256_equal(slot->hash, known.hash);
	if (is_known)
		known = *slot;
	pthread_mutex_unlock(&mutex);

	if (!is_known && look_up(&known, secret)) {
		pthread_mutex_lock(&mutex);
		*slot = known;
		pthread_mutex_unlock(&mutex);
	} else if (!is_known) {
		exists = errno != ENOENT;
	}
	*scope = known.scope;
	buf_free(&storage);
	return exists;
}
