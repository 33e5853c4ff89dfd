#include "pool.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/text.h"
#include "log.h"
#include "metrics.h"
#include "program.h"
#include "settings/settings.h"

#define PROCESSES_MAX 64
#define SYSTEMD_FIRST_FD 3

/* A child that keeps dying as it starts is not replaced faster than this. */
#define RESTART_GAP 500

static struct child {
	pid_t pid;
	int64_t started_at;
} children[PROCESSES_MAX];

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
reap(struct child *child)
{
	int status;

	if (child->pid == 0 || waitpid(child->pid, &status, WNOHANG) != child->pid)
		return;
	if (WIFSIGNALED(status))
		log_error(
		    "process %d died of signal %d; replacing it", child->pid, WTERMSIG(status));
	else
		log_warning("process %d ended with status %d; replacing it", child->pid,
		    WEXITSTATUS(status));
	metrics_count(COUNT_ERROR_PROCESS);
	child->pid = 0;
}

bool
pool_fork(int listener)
{
	struct child *end = children + settings.fcgi_processes;
	sigset_t signals = program_block_signals();
	int received;

	sigaddset(&signals, SIGCHLD);
	sigprocmask(SIG_BLOCK, &signals, NULL);
	signal(SIGCHLD, SIG_DFL);
	do {
		for (struct child *child = children; child < end; child++) {
			reap(child);
			if (child->pid == 0 && clock_steady() - child->started_at >= RESTART_GAP &&
			    start_child(child))
				return true;
		}
		received = sigtimedwait(
		    &signals, NULL, &(struct timespec){ .tv_nsec = RESTART_GAP * 500000L });
	} while (received == -1 || received == SIGCHLD);

	close(listener);
	for (struct child *child = children; child < end; child++)
		if (child->pid != 0)
			kill(child->pid, SIGTERM);
	while (wait(NULL) != -1)
		continue;
	return false;
}
