#include "server.h"

#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <poll.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/thread.h"
#include "log.h"
#include "metrics.h"
#include "program.h"
#include "reply.h"
#include "settings/settings.h"
#include "stall.h"
#include "store/upkeep/store.h"

/*
 * One thread serves hits from memory faster than two, which mostly wake each other. But a read that
 * goes to the disk gives no warning, nor does a front server that stalls within a request's head;
 * so for a while after either there are more run slots.
 */
#define RUN_SLOTS_FROM_MEMORY 1
#define RUN_SLOTS_FROM_DISK 4
#define SLOW_MEMORY (5 * SECONDS)

#define SPARE_THREAD_LIFE (20 * SECONDS)
#define TICK 200
#define TRIM_EVERY (10 * SECONDS)
#define QUIET_TIME 100

static int poller, listening;
static void (*serve_request)(struct conn *);
static atomic_bool is_stopping, is_over;
static metric in_flight, finished, polling;

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t slot_free = PTHREAD_COND_INITIALIZER;
static int64_t threads, idle_threads; /* `idle_threads` counts those that wait for a run slot */
static metric free_slots;             /* negative while more are taken than there are */
static _Thread_local bool has_slot;

static void *run_thread(void *arg);

/* With the mutex held. */
static void
offer_slot(void)
{
	if (++free_slots <= 0)
		return;
	if (idle_threads >= free_slots) {
		pthread_cond_signal(&slot_free);
	} else if (threads < settings.fcgi_threads && thread_start(NULL, run_thread, NULL)) {
		threads++;
		idle_threads++;
	}
}

static void
leave_slot(void)
{
	if (!has_slot)
		return;
	has_slot = false;
	pthread_mutex_lock(&mutex);
	offer_slot();
	pthread_mutex_unlock(&mutex);
}

/* False if the thread has not been needed for long enough to end. */
static bool
take_slot(bool is_new)
{
	int64_t deadline = clock_steady() + SPARE_THREAD_LIFE;

	pthread_mutex_lock(&mutex);
	idle_threads += !is_new;
	while (free_slots <= 0 && clock_steady() < deadline)
		thread_wait(&slot_free, &mutex, deadline - clock_steady());
	idle_threads--;
	has_slot = free_slots > 0;
	if (has_slot)
		free_slots--;
	else
		threads--;
	pthread_mutex_unlock(&mutex);
	return has_slot;
}

static void
fit_slots(void)
{
	static int64_t slots, blocks_read, seen, slow_until;
	struct rusage usage = { 0 };

	getrusage(RUSAGE_SELF, &usage);
	if (usage.ru_inblock != blocks_read || (in_flight > 0 && polling == 0 && finished == seen))
		slow_until = clock_steady() + SLOW_MEMORY;
	blocks_read = usage.ru_inblock;
	seen = finished;

	int64_t wanted = clock_steady() < slow_until ? RUN_SLOTS_FROM_DISK : RUN_SLOTS_FROM_MEMORY;
	pthread_mutex_lock(&mutex);
	for (; slots < wanted; slots++)
		offer_slot();
	for (; slots > wanted; slots--)
		free_slots--;
	pthread_mutex_unlock(&mutex);
}

static int64_t
threads_kept_for_reads(void)
{
	return max64(settings.fcgi_threads / 8, 1);
}

bool
server_is_saturated(void)
{
	return in_flight > settings.fcgi_threads - threads_kept_for_reads();
}

bool
server_admit(struct request *req)
{
	if (!req->is_write || !server_is_saturated() || stall_free_thread_for(req->project.name))
		return true;
	reply_error(req, 503, "Too many uploads are in flight; try again");
	return false;
}

/* If requests are waiting and no thread is left for them, stalled clients give theirs up. */
static void
reclaim_threads(void)
{
	if (in_flight >= settings.fcgi_threads &&
	    poll(&(struct pollfd){ poller, POLLIN }, 1, 0) == 1)
		stall_free_threads(threads_kept_for_reads());
}

/* Each event goes to one thread, and then the descriptor is silent until watched again. */
static bool
watch(int operation, int fd, struct conn *conn)
{
	struct epoll_event event = { EPOLLIN | EPOLLONESHOT, { .ptr = conn } };

	return epoll_ctl(poller, operation, fd, &event) == 0;
}

static void
serve_connection(struct conn *conn, int operation)
{
	while (conn_begin(conn)) {
		serve_request(conn);
		if (!conn_end(conn) || watch(operation, conn_fd(conn), conn))
			return;
		thread_will_wait(); /* epoll has no room for it, so this thread stays with it */
	}
}

static void
accept_connection(void)
{
	int fd = is_stopping ? -1 : accept4(listening, NULL, NULL, SOCK_CLOEXEC);

	if (fd == -1 && !is_stopping && errno != EAGAIN && errno != ECONNABORTED) {
		log_error("cannot accept a connection: %s", strerror(errno));
		thread_will_wait();
		clock_sleep(TICK);
	}
	if (!is_stopping)
		watch(EPOLL_CTL_MOD, listening, NULL);
	if (fd == -1)
		return;

	struct conn *conn = conn_new(fd);
	if (recv(fd, &(char){ 0 }, 1, MSG_PEEK | MSG_DONTWAIT) == 1 ||
	    !watch(EPOLL_CTL_ADD, fd, conn))
		serve_connection(conn, EPOLL_CTL_ADD);
}

static void *
run_thread(void *arg)
{
	for (bool is_new = true; has_slot || take_slot(is_new); is_new = false) {
		struct epoll_event event;

		polling++;
		int ready = epoll_wait(poller, &event, 1, -1);
		polling--;
		if (ready != 1)
			continue;
		in_flight++;
		if (is_over) {
			in_flight--;
			break; /* exit handlers may be taking the libraries apart */
		}
		if (event.data.ptr == NULL)
			accept_connection();
		else
			serve_connection(event.data.ptr, EPOLL_CTL_MOD);
		in_flight--;
		finished++;
		if (free_slots < 0)
			leave_slot();
	}
	return NULL;
}

/* A request may be on its way on a connection that looks idle, so it takes a quiet moment too. */
static void
finish_requests(void)
{
	int64_t deadline = clock_steady() + settings.shutdown_timeout, seen;

	is_stopping = true;
	conn_keep_none();
	epoll_ctl(poller, EPOLL_CTL_DEL, listening, NULL);

	/* The socket is let go for a new pool to bind, but its number must not be reused yet. */
	dup3(poller, listening, O_CLOEXEC);
	do {
		seen = finished;
		clock_sleep(QUIET_TIME);
	} while ((in_flight > 0 || finished != seen) && clock_steady() < deadline);
	for (is_over = true; in_flight > 0; clock_sleep(1))
		if (clock_steady() >= deadline)
			log_fatal("stopping with requests in flight, after SHUTDOWN_TIMEOUT");
}

void
server_run(int listener, void (*serve)(struct conn *conn))
{
	sigset_t signals = program_block_signals();
	int64_t trimmed_at = clock_steady();

	listening = listener;
	serve_request = serve;
	poller = epoll_create1(EPOLL_CLOEXEC);
	if (poller == -1 || fcntl(listener, F_SETFL, O_NONBLOCK) == -1 ||
	    !watch(EPOLL_CTL_ADD, listener, NULL))
		log_fatal("cannot watch the socket: %s", strerror(errno));
	conn_start();
	thread_set_wait_hook(leave_slot);

	fit_slots();
	while (
	    sigtimedwait(&signals, NULL, &(struct timespec){ .tv_nsec = TICK * 1000000L }) == -1) {
		fit_slots();
		reclaim_threads();
		store_tend();
		if (clock_steady() - trimmed_at >= TRIM_EVERY) {
			trimmed_at = clock_steady();
			malloc_trim(0);
		}
	}
	finish_requests();
}
