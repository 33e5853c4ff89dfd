/* larderctl token: local tokens. A running pool sees a change at once. */
#include "ctl.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "base/clock.h"
#include "base/text.h"
#include "log.h"
#include "node.h"
#include "settings/settings.h"
#include "tokens.h"

static void
start(void)
{
	ctl_start();
	node_open();
	tokens_start();
}

static struct token *
load_all(size_t *count)
{
	struct token *tokens;

	start();
	if (!tokens_list(&tokens, count))
		log_fatal("cannot list the tokens in %s: %s", settings.data_dir, strerror(errno));
	return tokens;
}

static void
parse_scope(struct project *scope, const char *account, const char *project)
{
	if (account != NULL && project != NULL)
		program_usage_error("give --account or --project, not both");
	if (project != NULL && !project_parse(scope, project))
		program_usage_error("--project takes ACCOUNT/PROJECT, not \"%s\"", project);
	if (account != NULL && !project_make(scope, account, "any"))
		program_usage_error("--account takes an account's handle, not \"%s\"", account);
	if (account != NULL)
		scope->name[strlen(account)] = '\0';
}

/* Only the secret goes to standard output, for a script to keep. */
static int
add(char **args)
{
	struct token token = { .may_write = !program_flag(args, "--read-only") };
	struct token_secret secret;
	const char *account = program_option(args, "--account");

	parse_scope(&token.scope, account, program_option(args, "--project"));
	const char *name = *args != NULL && **args != '-' ? *args++ : "";
	ctl_expect_end(args);
	if (!text_is_printable(name) || !text_copy(token.name, sizeof(token.name), name))
		program_usage_error(
		    "a name is one line of at most %zu bytes", sizeof(token.name) - 1);

	start();
	if (!token_add(&token, &secret))
		log_fatal("cannot add a token in %s: %s", settings.data_dir, strerror(errno));
	puts(secret.text);
	return EXIT_SUCCESS;
}

static int
list(char **args)
{
	size_t count;

	ctl_expect_end(args);
	struct token *tokens = load_all(&count);
	printf("%-*s  %-6s  %-24s  %-10s  %s\n", TOKEN_ID_LENGTH, "ID", "ACCESS", "PROJECTS",
	    "CREATED", "NAME");
	for (const struct token *token = tokens; token < tokens + count; token++) {
		const char *scope = token->scope.name;
		char day[16] = "", projects[sizeof(token->scope.name) + 2];
		struct tm utc;

		if (gmtime_r(&(time_t){ token->created_at / SECONDS }, &utc) != NULL)
			strftime(day, sizeof(day), "%Y-%m-%d", &utc);
		text_format(projects, sizeof(projects), "%s%s", scope,
		    *scope == '\0'                   ? "all"
		        : strchr(scope, '/') == NULL ? "/*"
		                                     : "");
		printf("%.*s  %-6s  %-24s  %-10s  %s\n", TOKEN_ID_LENGTH, token->hash.text,
		    token->may_write ? "write" : "read", projects, day, token->name);
	}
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
