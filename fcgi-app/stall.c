#include "stall.h"

#include <pthread.h>
#include <sys/socket.h>

#include "base/clock.h"
#include "log.h"

#define PROGRESS (64 * KiB)
#define PATIENCE (2 * SECONDS)
#define PATIENCE_WITHOUT_PROJECT 250

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static LIST_HEAD(, stall) waiting;

/* Waits by a hash of their project's name. Projects that collide share one count. */
static int waits[4096], silences[COUNT(waits)];
static bool is_stopping;

static int *
waits_of(const char *project, bool may_be_silent)
{
	size_t hash = 0;

	while (*project != '\0')
		hash = hash * 31 + (unsigned char)*project++;
	return &(may_be_silent ? silences : waits)[hash % COUNT(waits)];
}

void
stall_begin(struct stall *stall)
{
	stall->began = clock_running();
	stall->project_waits = waits_of(stall->project ?: "", stall->may_be_silent);
	stall->is_disconnected = false;
	pthread_mutex_lock(&mutex);
	LIST_INSERT_HEAD(&waiting, stall, link);
	++*stall->project_waits;
	if (stall->may_be_silent && is_stopping)
		shutdown(stall->fd, SHUT_RDWR);
	pthread_mutex_unlock(&mutex);
}

/* With the mutex held. */
static void
forget(struct stall *stall)
{
	LIST_REMOVE(stall, link);
	--*stall->project_waits;
}

void
stall_end(struct stall *stall, size_t moved)
{
	pthread_mutex_lock(&mutex);
	if (!stall->is_disconnected)
		forget(stall);
	pthread_mutex_unlock(&mutex);

	stall->waited += clock_running() - stall->began;
	if ((stall->moved += (int64_t)moved) >= PROGRESS)
		stall->moved = stall->waited = 0;
}

static bool
is_stalled(const struct stall *stall, int64_t now)
{
	return stall->waited + now - stall->began >=
	    (stall->project != NULL ? PATIENCE : PATIENCE_WITHOUT_PROJECT);
}

/* With the mutex held, which keeps the descriptor open. Its thread wakes with an error. */
static void
disconnect(struct stall *stall)
{
	shutdown(stall->fd, SHUT_RDWR);
	stall->is_disconnected = true;
	forget(stall);
}

/*
 * Picks the oldest without a project, or else the oldest of the project with the most waits. A
 * project's only wait is spared while another has many, which are about to be stalled.
 */
static bool
disconnect_one(int more_waits_than, bool may_be_silent)
{
	struct stall *stall, *worst = NULL;
	int64_t now = clock_running();
	int most = more_waits_than + 1, busiest = 0;

	LIST_FOREACH(stall, &waiting, link)
	{
		int count = stall->project != NULL ? *stall->project_waits : INT32_MAX;

		if (stall->project != NULL && stall->may_be_silent == may_be_silent &&
		    stall->waited + now - stall->began >= PATIENCE / 4 && count > busiest)
			busiest = count;
		if (count >= most && stall->may_be_silent == may_be_silent &&
		    is_stalled(stall, now)) {
			worst = stall;
			most = count;
		}
	}
	if (most == 1 && busiest > 2)
		return false;
	if (worst != NULL)
		disconnect(worst);
	return worst != NULL;
}

void
stall_free_threads(int64_t count)
{
	int64_t freed = 0;

	pthread_mutex_lock(&mutex);
	while (disconnect_one(INT32_MAX - 1, false))
		freed++;

	/* The others without a project will be served or disconnected in a moment. */
	while (freed + *waits_of("", false) < count && disconnect_one(0, false))
		freed++;
	pthread_mutex_unlock(&mutex);
	if (freed > 0)
		log_warning("every thread is busy; stalled clients disconnected: %d", (int)freed);
}

static bool
free_one_for(const char *project, bool may_be_silent)
{
	pthread_mutex_lock(&mutex);
	bool is_freed = disconnect_one(*waits_of(project, may_be_silent) + 1, may_be_silent);
	pthread_mutex_unlock(&mutex);
	return is_freed;
}

bool
stall_free_thread_for(const char *project)
{
	return free_one_for(project, false);
}

bool
stall_free_stream_for(const char *project)
{
	return free_one_for(project, true);
}

void
stall_end_silence(void)
{
	pthread_mutex_lock(&mutex);
	is_stopping = true;
	for (struct stall *stall = LIST_FIRST(&waiting), *next; stall != NULL; stall = next) {
		next = LIST_NEXT(stall, link);
		if (stall->may_be_silent)
			disconnect(stall);
	}
	pthread_mutex_unlock(&mutex);
}

void
stall_free_memory(void)
{
	int64_t now = clock_running();

	pthread_mutex_lock(&mutex);
	for (struct stall *stall = LIST_FIRST(&waiting), *next; stall != NULL; stall = next) {
		next = LIST_NEXT(stall, link);
		if (stall->holds_memory && is_stalled(stall, now))
			disconnect(stall);
	}
	pthread_mutex_unlock(&mutex);
}
