/*
 * The Authorization header, and JWTs. No fuzzer finds a signature, so the input is also signed
 * here, as a line of header and then the claims, to reach the code behind the check.
 */
#include "fuzz.h"

#include "../unit/sign.h"
#include "auth/credential.h"
#include "auth/jwt.h"
#include "base/clock.h"
#include "settings/settings.h"

#define SECRET "a secret of the fuzz target"

static const struct project project = { "acme/app" };

int
LLVMFuzzerInitialize(int *argc, char ***argv)
{
	settings.guardian_secret_key = SECRET;
	settings.cache_token_public_key =
	    "-----BEGIN PUBLIC KEY-----\n"
	    "MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAEKPa+xPshgy/Y3SpxdRk5rI5ljev3\n"
	    "OxhhySQCK5tK5pOJNUPd03mt2PnpLXzI1j6U4D0zeLENuSPMGIjPLzZS6A==\n"
	    "-----END PUBLIC KEY-----\n";
	if (!jwt_start())
		abort();
	return 0;
}

static void
check_refused(const char *token)
{
	struct jwt jwt = jwt_examine(token, &project);

	assert(!jwt.is_verified);
	assert(jwt.verdicts.of[ACTION_READ] == VERDICT_NONE);
	assert(jwt.verdicts.of[ACTION_WRITE] == VERDICT_NONE);
	assert(jwt.verdicts.of[ACTION_DELETE] == VERDICT_NONE);
}

/* A token goes into a header of a call to the Tuist server. */
static void
check_header(const char *header)
{
	struct buf storage = { 0 };
	const char *token = credential_parse(header, &storage);

	if (token != NULL) {
		assert(*token != '\0' && text_is_printable(token) && strchr(token, ' ') == NULL);
		check_refused(token);
	}
	buf_free(&storage);
}

/* Escapes can hide a name, so this looks at the JSON as it is written out again. */
static bool
mentions(const char *json, const char *word)
{
	struct buf plain = { 0 };

	json_finish(&plain, json_parse(json, strlen(json)));
	bool is_there = strcasestr(plain.data, word) != NULL;
	buf_free(&plain);
	return is_there;
}

static void
check_signed(const char *header, const char *claims)
{
	struct buf token = { 0 };
	int64_t before = clock_wall();

	begin_token(&token, header, claims);
	sign_hs512(&token, "another secret");
	check_refused(token.data);

	begin_token(&token, header, claims);
	sign_hs512(&token, SECRET);
	struct jwt jwt = jwt_examine(token.data, &project);
	if (jwt.is_verified)
		assert(mentions(header, "\"HS512\"") && jwt.expires_at > before);
	if (jwt.verdicts.of[ACTION_READ] == VERDICT_ALLOWED)
		assert(jwt.is_verified && mentions(claims, "\"acme/app\""));
	else
		assert(jwt.verdicts.of[ACTION_WRITE] != VERDICT_ALLOWED);
	if (jwt.verdicts.of[ACTION_WRITE] == VERDICT_ALLOWED)
		assert(text_after(jwt.verdicts.writer, "tuist:") != NULL &&
		    text_is_printable(jwt.verdicts.writer) &&
		    strchr(jwt.verdicts.writer, ' ') == NULL);
	buf_free(&token);
}

int
LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	char *text = fuzz_text(data, size), *claims = text;

	check_header(text);
	const char *header = strsep(&claims, "\n");
	if (claims != NULL)
		check_signed(header, claims);
	free(text);
	return 0;
}
