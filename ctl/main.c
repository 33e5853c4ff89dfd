/* larderctl: the operator's commands. */
#include "ctl.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/text.h"
#include "log.h"

static const char usage[] =
    "usage: larderctl [--config FILE] [--dir DIR] COMMAND\n"
    "\n"
    "With --dir, it works on the cache that larder-stack keeps in DIR.\n"
    "\n"
    "  check [--url URL [--grpc-url URL] [--cacert FILE]]\n"
    "                   test the settings, folders, databases, auth server and S3,\n"
    "                   and the front server at URL; say how to mend each fault\n"
    "  folders          print STORAGE_DIR and DATA_DIR\n"
    "  status [--json]  show warnings, services, disk, hit rates, queue and jobs\n"
    "  builds [ACCOUNT/PROJECT] [--json]\n"
    "                   list the recent builds that Bazel has reported\n"
    "  fsck [--repair]  check that each file has a row and matches its checksum\n"
    "  ls ACCOUNT/PROJECT [KEY] [--tool TOOL] [--writer NAME] [--since DURATION] [--json]\n"
    "                   list what a project holds, here and in S3, and who wrote it\n"
    "  rm ACCOUNT/PROJECT [KEY] [--tool TOOL] [--writer NAME] [--since DURATION] [--dry-run]\n"
    "                   remove what ls would list, here and in S3. For both, --key=KEY\n"
    "                   gives a key that starts with dashes\n"
    "  clean ACCOUNT/PROJECT\n"
    "                   empty a project: on disk, in the databases and in S3\n"
    "  quota ACCOUNT/PROJECT [SIZE | none | default]\n"
    "                   show or set how much of the disk a project may take\n"
    "  adopt [--drop-bucket]\n"
    "                   take STORAGE_DIR as it is, after a disk was replaced or files\n"
    "                   were moved in; or go on without the store's bucket\n"
    "  token add [NAME] [--read-only | --no-delete | --monitor] [--expires DURATION]\n"
    "            [--account ACCOUNT | --project ACCOUNT/PROJECT]\n"
    "                   make a token and print it; by default it has full access\n"
    "  token list       show the tokens and their last use, without their secrets\n"
    "  token revoke ID  end a token at once, by its id, its name or its secret\n"
    "  trust add NAME --issuer URL --audience TEXT --claim NAME=VALUE...\n"
    "            [--read-only | --allow-delete] [--lifetime DURATION]\n"
    "            [--account ACCOUNT | --project ACCOUNT/PROJECT]\n"
    "                   let the CI jobs whose OIDC tokens have these claims write\n"
    "  trust list       show the trust rules\n"
    "  trust remove NAME\n"
    "                   end a rule at once, and what it gave to running jobs\n";

static const struct {
	const char *name;
	int (*run)(char **args);
} commands[] = {
	{ "adopt", adopt_command },
	{ "builds", builds_command },
	{ "check", check_command },
	{ "clean", clean_command },
	{ "folders", folders_command },
	{ "fsck", fsck_command },
	{ "ls", ls_command },
	{ "quota", quota_command },
	{ "rm", rm_command },
	{ "status", status_command },
	{ "token", token_command },
	{ "trust", trust_command },
};

int
main(int argc, char **argv)
{
	char **args = program_arguments(argv, usage);
	const char *dir = program_option(args, "--dir");

	if (*args == NULL) {
		fputs(usage, stderr);
		return EXIT_USAGE;
	}
	if (dir != NULL)
		stack_use(dir);
	for (size_t i = 0; i < COUNT(commands); i++) {
		if (!text_equal(commands[i].name, *args))
			continue;

		int status = commands[i].run(args + 1);
		if (fflush(stdout) == EOF)
			log_fatal("cannot write the output");
		return status;
	}
	program_usage_error("%s is not a command", *args);
}
