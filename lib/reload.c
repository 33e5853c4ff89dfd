#include "reload.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/file.h"
#include "base/text.h"
#include "log.h"
#include "program.h"
#include "settings/settings.h"

#define CHECK_SECONDS 30

/* The path is read at the start, so that it names the new program after an upgrade. */
static char program[PATH_MAX];

/* With room for one more argument. */
static char **command;
static size_t command_length;

void
reload_prepare(char **argv)
{
	sigset_t signals;

	sigemptyset(&signals);
	sigaddset(&signals, RELOAD_SIGNAL);
	sigprocmask(SIG_BLOCK, &signals, NULL);
	if (realpath("/proc/self/exe", program) == NULL)
		text_copy(program, sizeof(program), program_invocation_name);
	while (argv[command_length] != NULL)
		command_length++;
	command = xcalloc(command_length + 2, sizeof(*command));
	memcpy(command, argv, command_length * sizeof(*command));
}

/* A folder that is missing will be made, in the nearest one above it. */
static void
check_folder(const char *name, const char *path, int access_needed)
{
	char copy[PATH_MAX], *at = copy;
	int fd;

	text_copy(copy, sizeof(copy), path);
	while ((fd = open(at, O_PATH | O_DIRECTORY | O_CLOEXEC)) == -1 && errno == ENOENT &&
	    !text_equal(at, ".")) {
		at = dirname(at);
		access_needed = W_OK | X_OK;
	}
	if (fd == -1 || eaccess(at, access_needed) == -1)
		log_fatal("cannot use %s %s: %s", name, path, strerror(errno));
	close(fd);
}

void
reload_check_settings(void)
{
	const char *notice = program_start();

	check_folder("DATA_DIR", settings.data_dir, R_OK | W_OK | X_OK);
	check_folder("STORAGE_DIR", settings.storage_dir, R_OK | X_OK);
	if (notice != NULL)
		log_warning("%s", notice);
}

/* In the child of a fork. */
static _Noreturn void
execute_check(int output)
{
	static const char complaint[] = "the program cannot be executed";

	dup2(output, STDERR_FILENO);
	alarm(CHECK_SECONDS);
	command[command_length] = (char *)"--check";
	execv(program, command);
	file_write(STDERR_FILENO, complaint, strlen(complaint));
	_exit(EXIT_FAILURE);
}

/* Runs --check, whose last line says why it failed. Its own output might reach no log. */
static bool
run_check(struct buf *said)
{
	int ends[2], status = -1;
	char piece[512];

	if (pipe2(ends, O_CLOEXEC) == -1) {
		buf_puts(said, strerror(errno));
		return false;
	}

	pid_t pid = fork();
	if (pid == 0)
		execute_check(ends[1]);
	if (pid == -1)
		buf_puts(said, strerror(errno));
	close(ends[1]);
	for (ssize_t size; (size = read(ends[0], piece, sizeof(piece))) > 0;)
		buf_printf(said, "%.*s", (int)size, piece);
	close(ends[0]);
	if (pid != -1 && waitpid(pid, &status, 0) == pid && WIFSIGNALED(status))
		buf_printf(said, "the check did not finish: %s", strsignal(WTERMSIG(status)));
	return status == 0;
}

bool
reload_is_safe(void)
{
	struct buf said = { 0 };

	signal(SIGCHLD, SIG_DFL);
	bool is_safe = run_check(&said);
	const char *text = said.data != NULL ? text_trim(said.data) : "the check failed";
	const char *last_line = strrchr(text, '\n');

	if (is_safe)
		log_info("reloading");
	else
		log_error("not reloading, and keeping the old settings: %s",
		    last_line != NULL ? last_line + 1 : text);
	buf_free(&said);
	return is_safe;
}

void
reload_execute(void)
{
	execv(program, command);
	log_error("cannot execute %s: %s", program, strerror(errno));
}
