#include "auth/scope.h"

#include <errno.h>
#include <pthread.h>
#include <string.h>

#include "auth/ci.h"
#include "auth/credential.h"
#include "auth/jwt.h"
#include "base/text.h"
#include "settings/settings.h"
#include "tokens.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static struct known {
	struct sha256 hash;
	int64_t epoch;
	struct project scope;
} table[256];

/* Only what is VERDICT_ALLOWED has a scope, and may be remembered. */
static enum verdict
look_up(struct known *known, const char *secret)
{
	enum verdict verdict = ci_scope(secret, &known->scope);
	struct token token;

	if (verdict != VERDICT_NONE)
		return verdict;
	if (text_after(secret, TOKEN_PREFIX) != NULL) {
		if (!token_find(&token, known->hash))
			return errno == ENOENT ? VERDICT_UNKNOWN : VERDICT_OUTAGE;
		known->scope = token.rights.scope;
	} else if (!jwt_scope(secret, &known->scope) && settings.default_account != NULL) {
		known->scope.name[0] = '\0'; /* the server may let it use the default account too */
	}
	return VERDICT_ALLOWED;
}

bool
scope_of(struct project *scope, const char *authorization)
{
	struct buf storage = { 0 };
	const char *secret = credential_parse(authorization, &storage) ?: "";
	struct known known = { sha256_of(secret, strlen(secret)), tokens_epoch() };
	struct known *slot = &table[known.hash.bytes[0] % COUNT(table)];

	pthread_mutex_lock(&mutex);
	bool is_known = sha256_equal(slot->hash, known.hash) && slot->epoch == known.epoch;
	if (is_known)
		known = *slot;
	pthread_mutex_unlock(&mutex);

	enum verdict verdict = is_known ? VERDICT_ALLOWED : look_up(&known, secret);
	if (!is_known && verdict == VERDICT_ALLOWED) {
		pthread_mutex_lock(&mutex);
		*slot = known;
		pthread_mutex_unlock(&mutex);
	}
	*scope = known.scope;
	buf_free(&storage);
	return verdict != VERDICT_UNKNOWN;
}
