/* larderctl token: local tokens. A running pool sees a change at once. */
#include "ctl.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "access.h"
#include "base/clock.h"
#include "base/text.h"
#include "log.h"
#include "settings/settings.h"
#include "tokens.h"

static struct token *
load_all(size_t *count)
{
	struct token *tokens;

	access_start();
	if (!tokens_list(&tokens, count))
		log_fatal("cannot list the tokens in %s: %s", settings.data_dir, strerror(errno));
	return tokens;
}

static void
warn_if_taken(const char *name)
{
	size_t count;
	struct token *tokens = load_all(&count);

	for (const struct token *token = tokens; token < tokens + count; token++) {
		if (*name != '\0' && text_equal(token->name, name)) {
			log_warning(
			    "warning: the name \"%s\" is taken by token %.*s. Both stand, "
			    "their writes are recorded alike, and `token revoke` needs the id",
			    name, TOKEN_ID_LENGTH, token->hash.text);
			break;
		}
	}
	free(tokens);
}

/* Only the secret goes to standard output, for a script to keep. */
static int
add(char **args)
{
	int64_t life = ctl_take_duration(args, "--expires", "3650d");
	struct token token = { .rights = access_take_rights(args, RIGHT_DELETE) };
	struct token_secret secret;

	if (program_flag(args, "--monitor")) {
		if (token.rights.most != RIGHT_DELETE || token.rights.scope.name[0] != '\0')
			program_usage_error(
			    "--monitor reaches no project, and goes only with --expires");
		token.rights.most = RIGHT_MONITOR;
	}

	const char *name = *args != NULL && **args != '-' ? *args++ : "";
	ctl_expect_end(args);
	if (!text_is_printable(name) || !text_copy(token.name, sizeof(token.name), name))
		program_usage_error(
		    "a name is one line of at most %zu bytes", sizeof(token.name) - 1);

	warn_if_taken(name);
	token.expires_at = life > 0 ? clock_wall() + life : INT64_MAX;
	if (!token_add(&token, &secret))
		log_fatal("cannot add a token in %s: %s", settings.data_dir, strerror(errno));
	puts(secret.text);
	return EXIT_SUCCESS;
}

/* The first ten characters are the day. */
static struct phrase
phrase_time(int64_t time)
{
	struct phrase phrase = { "" };
	struct tm utc;

	if (gmtime_r(&(time_t){ time / SECONDS }, &utc) != NULL)
		strftime(phrase.text, sizeof(phrase.text), "%Y-%m-%dT%H:%MZ", &utc);
	return phrase;
}

static struct phrase
phrase_last_use(const struct token *token)
{
	int64_t time = token_last_use(token);

	return time > 0 ? phrase_time(time)
	    : time == 0 ? (struct phrase){ "never" }
	                : (struct phrase){ "unknown" };
}

static struct phrase
phrase_expiry(const struct token *token)
{
	if (token->expires_at == INT64_MAX)
		return (struct phrase){ "never" };
	return token->expires_at > clock_wall() ? phrase_time(token->expires_at)
	                                        : (struct phrase){ "expired" };
}

/* Scripts count on the order of the first five columns. */
static int
list(char **args)
{
	static const char row[] = "%-12.12s  %-9s  %-24s  %-10.10s  %-*s  %-17s  %s\n";
	int width = strlen("NAME");
	size_t count;

	ctl_expect_end(args);
	struct token *tokens = load_all(&count);
	for (const struct token *token = tokens; token < tokens + count; token++)
		width = (int)max64(width, (int64_t)strlen(token->name));
	printf(row, "ID", "ACCESS", "PROJECTS", "CREATED", width, "NAME", "LAST USED", "EXPIRES");
	for (const struct token *token = tokens; token < tokens + count; token++)
		printf(row, token->hash.text, right_name(token->rights.most),
		    access_projects(&token->rights).name, phrase_time(token->created_at).text,
		    width, token->name, phrase_last_use(token).text, phrase_expiry(token).text);
	free(tokens);
	return EXIT_SUCCESS;
}

static bool
answers_to(const struct token *token, const char *word)
{
	struct sha256_hex as_secret = sha256_hex(sha256_of(word, strlen(word)));

	return text_equal(token->name, word) || text_equal(token->hash.text, as_secret.text) ||
	    (strlen(word) >= TOKEN_ID_LENGTH && text_after(token->hash.text, word) != NULL);
}

static int
revoke_one(char **args)
{
	const struct token *found = NULL;
	size_t count;

	if (*args == NULL || **args == '\0')
		program_usage_error("token revoke needs a token's id, name or secret");
	ctl_expect_end(args + 1);

	struct token *tokens = load_all(&count);
	for (const struct token *token = tokens; token < tokens + count; token++) {
		if (answers_to(token, *args) && found != NULL)
			log_fatal(
			    "several tokens have that name; give the id that `token list` shows");
		if (answers_to(token, *args))
			found = token;
	}
	if (found == NULL)
		log_fatal("there is no such token; `token list` shows them");
	if (!token_revoke(found))
		log_fatal("cannot revoke the token: %s", strerror(errno));
	printf("revoked %.*s\n", TOKEN_ID_LENGTH, found->hash.text);
	free(tokens);
	return EXIT_SUCCESS;
}

int
token_command(char **args)
{
	if (text_equal(*args, "add"))
		return add(args + 1);
	if (text_equal(*args, "list"))
		return list(args + 1);
	if (text_equal(*args, "revoke"))
		return revoke_one(args + 1);
	program_usage_error("token takes add, list or revoke");
}
