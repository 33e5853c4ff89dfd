#include "access.h"

#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "ctl.h"
#include "node.h"
#include "tokens.h"

void
access_start(void)
{
	ctl_start();
	node_open();
	tokens_start();
}

struct rights
access_take_rights(char **args, enum right by_default)
{
	const char *account = program_option(args, "--account"),
	           *project = program_option(args, "--project");
	struct rights rights = { by_default };

	if (program_flag(args, "--no-delete"))
		rights.most = RIGHT_WRITE;
	if (program_flag(args, "--read-only"))
		rights.most = RIGHT_READ;

	if (account != NULL && project != NULL)
		program_usage_error("give --account or --project, not both");
	if (project != NULL && !project_parse(&rights.scope, project))
		program_usage_error("--project takes ACCOUNT/PROJECT, not \"%s\"", project);
	if (account != NULL && !project_make(&rights.scope, account, "any"))
		program_usage_error("--account takes an account's handle, not \"%s\"", account);
	if (account != NULL)
		rights.scope.name[strlen(account)] = '\0';
	return rights;
}

struct project
access_projects(const struct rights *rights)
{
	const char *scope = rights->scope.name;
	struct project shown = rights->scope;

	if (*scope == '\0')
		text_copy(
		    shown.name, sizeof(shown.name), rights->most == RIGHT_MONITOR ? "none" : "all");
	else if (strchr(scope, '/') == NULL)
		text_format(shown.name, sizeof(shown.name), "%s/*", scope);
	return shown;
}
