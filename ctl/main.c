/* larderctl: the operator's commands. */
#include "ctl.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "base/text.h"
#include "log.h"
#include "settings/settings.h"
#include "store/upkeep/store.h"

static const char usage[] =
    "usage: larderctl [--config FILE] COMMAND\n"
    "\n"
    "  check            test the settings, folders, databases, auth server and S3,\n"
    "                   and say how to mend each fault\n"
    "  status [--json]  show the disk, hit rates, largest projects, queue and jobs\n"
    "  fsck [--repair]  hold rows, files and stored checksums against one another\n"
    "  clean ACCOUNT/PROJECT\n"
    "                   empty a project: on disk, in the databases and in S3\n"
    "  token add [NAME] [--read-only] [--account ACCOUNT | --project ACCOUNT/PROJECT]\n"
    "                   make a token and print it; by default it has full access\n"
    "  token list       show the tokens, without their secrets\n"
    "  token revoke ID  end a token at once, by its id, its name or its secret\n";

static const struct {
	const char *name;
	int (*run)(char **args);
} commands[] = {
	{ "check", check_command },
	{ "clean", clean_command },
	{ "fsck", fsck_command },
	{ "status", status_command },
	{ "token", token_command },
};

void
ctl_expect_end(char **args)
{
	if (*args != NULL)
		program_usage_error("unexpected argument %s", *args);
}

void
ctl_start(void)
{
	const char *notice = program_start();

	if (notice != NULL)
		log_warning("%s", notice);
}

void
ctl_open_store(void)
{
	struct stat folder;

	if (stat(settings.data_dir, &folder) == -1 || stat(settings.storage_dir, &folder) == -1)
		log_fatal("there is no store in %s and %s: %s", settings.data_dir,
		    settings.storage_dir, strerror(errno));
	store_open();
	atexit(store_close);
}

int
main(int argc, char **argv)
{
	char **args = program_arguments(argv, usage);

	if (*args == NULL) {
		fputs(usage, stderr);
		return EXIT_USAGE;
	}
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
