#include "pool.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/digest.h"
#include "base/file.h"
#include "base/text.h"
#include "log.h"
#include "metrics.h"
#include "program.h"
#include "reload.h"
#include "service.h"
#include "settings/settings.h"

#define PROCESSES_MAX 64
#define SYSTEMD_FIRST_FD 3

/* A child that keeps dying as it starts is not replaced faster than this. */
#define RESTART_GAP 500

/*
 * The variable in which a parent that reloads leaves its store id and its children's process ids,
 * with blanks between. The reader may be a later version.
 */
#define HANDOVER "LARDER_HANDOVER"

static struct child {
	pid_t pid;
	int64_t started_at;
} children[PROCESSES_MAX];

/* The children from before a reload that have not ended yet. */
static pid_t *retired;
static size_t retired_count;

static int64_t store_id;

int
pool_find_listener(void)
{
	int64_t pid;
	int fd = text_to_number(getenv("LISTEN_PID"), &pid) && pid == getpid() ? SYSTEMD_FIRST_FD
	                                                                       : STDIN_FILENO;
	int is_listening = 0;

	getsockopt(
	    fd, SOL_SOCKET, SO_ACCEPTCONN, &is_listening, &(socklen_t){ sizeof(is_listening) });
	return is_listening ? fd : -1;
}

/* True in the new child. */
static bool
start_child(struct child *child)
{
	pid_t parent = getpid(), pid = fork();

	if (pid == 0) {
		prctl(PR_SET_PDEATHSIG, SIGTERM);
		if (getppid() != parent)
			_exit(EXIT_FAILURE);
		return true;
	}
	if (pid == -1)
		log_error("cannot start a process: %s", strerror(errno));
	*child = (struct child){ pid != -1 ? pid : 0, clock_steady() };
	return false;
}

static void
note_end(pid_t pid, int status)
{
	for (size_t i = 0; i < retired_count; i++)
		if (retired[i] == pid)
			retired[i] = retired[--retired_count];
	for (struct child *child = children; child < children + PROCESSES_MAX; child++) {
		if (child->pid != pid)
			continue;
		if (WIFSIGNALED(status))
			log_error(
			    "process %d died of signal %d; replacing it", pid, WTERMSIG(status));
		else
			log_warning("process %d ended with status %d; replacing it", pid,
			    WEXITSTATUS(status));
		metrics_count(COUNT_ERROR_PROCESS);
		child->pid = 0;
	}
}

static void
signal_retired(int signal)
{
	for (size_t i = 0; i < retired_count; i++)
		kill(retired[i], signal);
}

static void
stop_children(void)
{
	signal_retired(SIGTERM);
	for (struct child *child = children; child < children + PROCESSES_MAX; child++)
		if (child->pid != 0)
			kill(child->pid, SIGTERM);
	while (wait(NULL) != -1)
		continue;
	retired_count = 0;
}

/* A hash of what all the processes that use the store at one time must have in common. */
static int64_t
find_store_id(void)
{
	const char *const values[] = { settings.storage_dir, settings.data_dir,
		settings.cas_directory, settings.s3_bucket, settings.s3_xcode_cache_bucket,
		settings.s3_endpoint, settings.s3_host, settings.s3_prefix };
	struct stat program = { 0 };
	struct buf text = { 0 };

	stat("/proc/self/exe", &program);
	buf_printf(&text, "%" PRId64, file_identity(&program));
	for (size_t i = 0; i < COUNT(values); i++)
		buf_printf(&text, "\n%s", values[i] != NULL ? values[i] : "");

	int64_t id = digest_id(text.data);
	buf_free(&text);
	return id;
}

void
pool_inherit(void)
{
	const char *rest = getenv(HANDOVER);
	int64_t old_store_id, pid;

	store_id = find_store_id();
	if (rest == NULL || (rest = text_scan_number(rest, &old_store_id)) == NULL)
		return;
	while (*rest == ' ' && (rest = text_scan_number(rest + 1, &pid)) != NULL) {
		/* Only a child that still runs is ever signalled. */
		if (pid > 0 && pid <= INT32_MAX && waitpid((pid_t)pid, NULL, WNOHANG) == 0) {
			retired = xrealloc(retired, (retired_count + 1) * sizeof(*retired));
			retired[retired_count++] = (pid_t)pid;
		}
	}
	unsetenv(HANDOVER);
	if (old_store_id != store_id) {
		log_info("the program, the folders or the bucket changed;"
		         " new requests wait until those in flight have finished");
		stop_children();
	}
}

static void
reload(void)
{
	struct buf handover = { 0 };

	if (!reload_is_safe())
		return;
	buf_printf(&handover, "%" PRId64, store_id);
	for (size_t i = 0; i < retired_count; i++)
		buf_printf(&handover, " %d", retired[i]);
	for (struct child *child = children; child < children + PROCESSES_MAX; child++)
		if (child->pid != 0)
			buf_printf(&handover, " %d", child->pid);
	if (setenv(HANDOVER, handover.data, true) == 0)
		reload_execute();
	unsetenv(HANDOVER);
	buf_free(&handover);
}

/* True in a new child. */
static bool
replace_dead_children(void)
{
	int status;

	for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;)
		note_end(pid, status);
	for (struct child *child = children; child < children + settings.fcgi_processes; child++)
		if (child->pid == 0 && clock_steady() - child->started_at >= RESTART_GAP &&
		    start_child(child))
			return true;
	return false;
}

bool
pool_fork(int listener)
{
	sigset_t signals = program_block_signals();

	service_announce(SERVICE_POOL);
	sigaddset(&signals, SIGCHLD);
	sigaddset(&signals, RELOAD_SIGNAL);
	sigprocmask(SIG_BLOCK, &signals, NULL);
	signal(SIGCHLD, SIG_DFL);
	if (replace_dead_children())
		return true;
	signal_retired(RELOAD_SIGNAL);
	for (;;) {
		int received = sigtimedwait(
		    &signals, NULL, &(struct timespec){ .tv_nsec = RESTART_GAP * 500000L });

		if (received == RELOAD_SIGNAL)
			reload();
		else if (received != -1 && received != SIGCHLD)
			break;
		if (replace_dead_children())
			return true;
	}
	close(listener);
	stop_children();
	return false;
}
