/* larderctl trust: rules for the OIDC tokens of CI jobs. A running pool sees a change at once. */
#include "ctl.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "access.h"
#include "base/text.h"
#include "log.h"
#include "settings/settings.h"
#include "trust.h"

/* The longest that a job may run on GitHub's own runners. */
#define DEFAULT_LIFETIME (6 * HOURS)

static _Noreturn void
fail(const char *what)
{
	log_fatal("cannot %s %s/" TRUST_PATH ": %s", what, settings.data_dir,
	    errno == EBADMSG ? "it is damaged; restore it, or remove it and add the rules again"
	                     : strerror(errno));
}

/* Splits each argument in place. */
static void
take_claims(struct rule *rule, char **args)
{
	for (char *claim; (claim = (char *)program_option(args, "--claim")) != NULL;) {
		if (rule->claim_count == RULE_CLAIMS_MAX)
			program_usage_error("a rule has at most %d claims", RULE_CLAIMS_MAX);
		rule->claims[rule->claim_count].name = strsep(&claim, "=");
		rule->claims[rule->claim_count++].pattern = claim;
	}
}

static int
add(char **args)
{
	struct rule rule = { 0 };

	take_claims(&rule, args);
	rule.issuer = program_option(args, "--issuer");
	rule.audience = program_option(args, "--audience");
	rule.lifetime = ctl_take_duration(args, "--lifetime", "24h") ?: DEFAULT_LIFETIME;

	bool may_delete = program_flag(args, "--allow-delete");
	rule.rights = access_take_rights(args, may_delete ? RIGHT_DELETE : RIGHT_WRITE);
	if (may_delete && rule.rights.most != RIGHT_DELETE)
		program_usage_error("--allow-delete goes with neither --read-only nor --no-delete");
	rule.name = *args != NULL && **args != '-' ? *args++ : NULL;
	ctl_expect_end(args);
	if (rule_fault(&rule) != NULL)
		program_usage_error("%s", rule_fault(&rule));

	access_start();
	if (trust_add(&rule))
		printf("added %s, with %s access to %s\n", rule.name, right_name(rule.rights.most),
		    access_projects(&rule.rights).name);
	else if (errno == EEXIST)
		log_fatal("the name \"%s\" is taken by another rule; remove that first", rule.name);
	else
		fail("add the rule to");
	return EXIT_SUCCESS;
}

static int
list(char **args)
{
	static const char row[] = "%-16s  %-9s  %-24s  %-8s  %-10s  %-43s ";
	struct trust trust;

	ctl_expect_end(args);
	access_start();
	if (!trust_load(&trust))
		fail("read");
	printf(row, "NAME", "ACCESS", "PROJECTS", "LIFETIME", "AUDIENCE", "ISSUER");
	puts(" CLAIMS");
	for (size_t at = 0; at < trust.count; at++) {
		const struct rule *rule = &trust.rules[at];

		printf(row, rule->name, right_name(rule->rights.most),
		    access_projects(&rule->rights).name, phrase_duration(rule->lifetime).text,
		    rule->audience, rule->issuer);
		for (size_t i = 0; i < rule->claim_count; i++)
			printf(" %s=%s", rule->claims[i].name, rule->claims[i].pattern);
		putchar('\n');
	}
	trust_free(&trust);
	return EXIT_SUCCESS;
}

static int
remove_one(char **args)
{
	if (*args == NULL)
		program_usage_error("trust remove needs a rule's name");
	ctl_expect_end(args + 1);
	access_start();
	if (trust_remove(*args))
		printf("removed %s\n", *args);
	else if (errno == ESRCH)
		log_fatal("there is no such rule; `trust list` shows them");
	else
		fail("remove the rule from");
	return EXIT_SUCCESS;
}

int
trust_command(char **args)
{
	if (text_equal(*args, "add"))
		return add(args + 1);
	if (text_equal(*args, "list"))
		return list(args + 1);
	if (text_equal(*args, "remove"))
		return remove_one(args + 1);
	program_usage_error("trust takes add, list or remove");
}
