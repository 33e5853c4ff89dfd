#include "program.h"

#include <errno.h>
#include <grp.h>
#include <malloc.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/text.h"
#include "log.h"
#include "node.h"
#include "service.h"
#include "settings/settings.h"
#include "settings/slips.h"

static const char *config_path;

static void
drop_argument(char **at)
{
	for (; *at != NULL; at++)
		at[0] = at[1];
}

bool
program_flag(char **args, const char *flag)
{
	for (; *args != NULL; args++) {
		if (text_equal(*args, flag)) {
			drop_argument(args);
			return true;
		}
	}
	return false;
}

const char *
program_option(char **args, const char *option)
{
	for (; *args != NULL; args++) {
		const char *rest = text_after(*args, option);

		if (rest == NULL || (*rest != '\0' && *rest != '='))
			continue;
		drop_argument(args);
		if (*rest == '=')
			return rest + 1;
		if ((rest = *args) == NULL)
			program_usage_error("%s needs a value", option);
		drop_argument(args);
		return rest;
	}
	return NULL;
}

char **
program_arguments(char **argv, const char *usage)
{
	char **args = argv[0] != NULL ? argv + 1 : argv;

	if (program_flag(args, "--help") || program_flag(args, "-h")) {
		fputs(usage, stdout);
		exit(EXIT_SUCCESS);
	}
	if (program_flag(args, "--version")) {
		printf("%s %s\n", program_invocation_short_name, PACKAGE_VERSION);
		exit(EXIT_SUCCESS);
	}
	config_path = program_option(args, "--config");
	return args;
}

void
program_usage_error(const char *format, ...)
{
	const char *name = program_invocation_short_name;
	va_list args;

	fprintf(stderr, "%s: ", name);
	va_start(args, format);
	vfprintf(stderr, format, args);
	va_end(args);
	fprintf(stderr, "\nTry '%s --help'.\n", name);
	exit(EXIT_USAGE);
}

void
program_default_config(const char *path)
{
	config_path = config_path ?: path;
}

void
program_become_owner_of(const char *path)
{
	struct stat dir;

	if (geteuid() != 0 || stat(path, &dir) == -1 || dir.st_uid == 0)
		return;

	const struct passwd *user = getpwuid(dir.st_uid);
	gid_t group = user != NULL ? user->pw_gid : dir.st_gid;
	if ((user != NULL ? initgroups(user->pw_name, group) : setgroups(0, NULL)) == -1 ||
	    setgid(group) == -1 || setuid(dir.st_uid) == -1)
		log_fatal("cannot become the owner of %s: %s", path, strerror(errno));
}

static void
run_out_of_memory(void)
{
	log_fatal("out of memory");
}

const char *
program_start(void)
{
	static struct buf notice;
	struct buf error = { 0 };
	struct rlimit files;

	on_out_of_memory = run_out_of_memory;
	if (!settings_load(config_path, &error, &notice))
		log_fatal("%s", buf_text(&error));
	program_become_owner_of(settings.data_dir);

	/* The group may read artifacts: that is how the front server gets at them. */
	umask(027);

	/* Most threads only wait, and are not worth a heap each. */
	mallopt(M_ARENA_MAX, 2);

	/* By default this limit grows, and large buffers then leave holes in the heap. */
	mallopt(M_MMAP_THRESHOLD, (int)(256 * KiB));
	mallopt(M_TRIM_THRESHOLD, (int)(1 * MiB));

	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
	if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
		files.rlim_cur = files.rlim_max;
		setrlimit(RLIMIT_NOFILE, &files);
	}
	return notice.data;
}

static void
log_slip(void *arg, const char *slip, const char *advice)
{
	log_warning("%s; %s", slip, advice);
}

void
program_start_service(bool is_attended)
{
	log_fatal_to_syslog(text_equal(getenv("LOG_TARGET"), "syslog"));

	const char *notice = program_start();
	log_open((enum log_target)settings.log_target, (enum log_level)settings.log_level);
	if (!is_attended) {
		node_open();
		service_note_cron_run();
		return;
	}
	if (notice != NULL)
		log_warning("%s", notice);
	slips_find(log_slip, NULL);
}

sigset_t
program_block_signals(void)
{
	sigset_t signals;

	sigemptyset(&signals);
	sigaddset(&signals, SIGTERM);
	sigaddset(&signals, SIGINT);
	sigaddset(&signals, SIGHUP);
	sigprocmask(SIG_BLOCK, &signals, NULL);
	return signals;
}
