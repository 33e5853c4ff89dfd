#include "server.h"

#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/queue.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/thread.h"
#include "kept.h"
#include "log.h"
#include "metrics.h"
#include "program.h"
#include "reload.h"
#include "reply.h"
#include "settings/settings.h"
#include "stall.h"
#include "store/upkeep/store.h"
#include "timeout.h"
#include "work.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/lsan_interface.h>
#endif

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
#define TICK_WHILE_STOPPING 20
#define TRIM_EVERY SECONDS

/* How long a process that is stopping waits for the front server to close an idle connection. */
#define CLOSE_PATIENCE (2 * SECONDS)

/* What epoll holds for a connection. */
struct peer {
	struct conn *conn;
	struct kept kept;
};

static int poller, listening;
static void (*serve_request)(struct conn *);
static atomic_bool is_stopping, is_over;
static metric connections, in_flight, finished, polling;

/* A thread that waits for a run slot. The latest is first, so that the others can end. */
struct spare {
	LIST_ENTRY(spare) link;
	sem_t wake;
	bool is_chosen;
};

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static LIST_HEAD(, spare) spares;
static int64_t threads;
static metric free_slots; /* negative while more are taken than there are */
static _Thread_local bool has_slot;

static void *run_thread(void *arg);

/* To a spare thread, or a new one, or else to the next that finishes a request. */
static void
offer_slot(void)
{
	pthread_mutex_lock(&mutex);
	struct spare *spare = free_slots >= 0 ? LIST_FIRST(&spares) : NULL;
	if (spare != NULL) {
		LIST_REMOVE(spare, link);
		spare->is_chosen = true;
	} else if (free_slots >= 0 && threads < settings.fcgi_threads &&
	    thread_start(NULL, run_thread, NULL)) {
		threads++;
	} else {
		free_slots++;
	}
	pthread_mutex_unlock(&mutex);
	if (spare != NULL)
		sem_post(&spare->wake);
}

static void
leave_slot(void)
{
	work_leave_slot();
	if (has_slot)
		offer_slot();
	has_slot = false;
}

/* False if the thread has not been needed for long enough to end. */
static bool
wait_as_spare(struct spare *self)
{
	struct timespec until = clock_monotonic_after(SPARE_THREAD_LIFE);

	if (sem_clockwait(&self->wake, CLOCK_MONOTONIC, &until) == 0)
		return true;

	pthread_mutex_lock(&mutex);
	bool is_chosen = self->is_chosen;
	if (!is_chosen) {
		LIST_REMOVE(self, link);
		threads--;
	}
	pthread_mutex_unlock(&mutex);
	while (is_chosen && sem_wait(&self->wake) == -1)
		continue;
	return is_chosen;
}

static bool
take_slot(void)
{
	struct spare self = { 0 };

	sem_init(&self.wake, 0, 0);
	pthread_mutex_lock(&mutex);
	bool is_free = free_slots > 0;
	if (is_free)
		free_slots--;
	else
		LIST_INSERT_HEAD(&spares, &self, link);
	pthread_mutex_unlock(&mutex);
	has_slot = is_free || wait_as_spare(&self);
	sem_destroy(&self.wake);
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

	bool is_slow = clock_steady() < slow_until;
	int64_t wanted = is_slow ? RUN_SLOTS_FROM_DISK : RUN_SLOTS_FROM_MEMORY;

	work_set_slots(is_slow);
	for (; slots < wanted; slots++)
		offer_slot();
	pthread_mutex_lock(&mutex);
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

void
server_queue_for_work(void)
{
	if (!has_slot)
		work_take_slot();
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
watch(int operation, int fd, struct peer *peer)
{
	struct epoll_event event = { EPOLLIN | EPOLLONESHOT, { .ptr = peer } };

	return epoll_ctl(poller, operation, fd, &event) == 0;
}

static void
serve_connection(struct peer *peer, int operation)
{
	struct conn *conn = peer->conn;

	for (kept_end(&peer->kept); conn_begin(conn); kept_end(&peer->kept)) {
		serve_request(conn);
		work_leave_slot();
		if (!conn_end(conn))
			break;
		kept_begin(&peer->kept, conn_fd(conn));
		if (watch(operation, conn_fd(conn), peer))
			return;
		thread_will_wait(); /* epoll has no room for it, so this thread stays with it */
	}
	free(peer);
	connections--;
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

	struct peer *peer = xcalloc(1, sizeof(*peer));
#ifdef __SANITIZE_ADDRESS__
	__lsan_ignore_object(peer); /* while it is idle, only epoll points to it */
#endif
	peer->conn = conn_new(fd);
	connections++;
	if (recv(fd, &(char){ 0 }, 1, MSG_PEEK | MSG_DONTWAIT) == 1 ||
	    !watch(EPOLL_CTL_ADD, fd, peer))
		serve_connection(peer, EPOLL_CTL_ADD);
}

static void *
run_thread(void *arg)
{
	for (has_slot = true; has_slot || take_slot();) {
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

/* Waits for up to `ms`, and then does what is due. Returns the signal that came, or -1. */
static int
tick(const sigset_t *signals, int64_t ms)
{
	static int64_t trimmed_at;
	int received = sigtimedwait(signals, NULL, &(struct timespec){ .tv_nsec = ms * 1000000 });

	if (received != -1)
		return received;
	fit_slots();
	reclaim_threads();
	timeout_check_all();
	store_tend();
	if (clock_running() - trimmed_at >= TRIM_EVERY) {
		trimmed_at = clock_running();
		malloc_trim(0);
	}
	return -1;
}

static void
stop_accepting(void)
{
	is_stopping = true;
	conn_keep_none();
	kept_dismiss_all();
	epoll_ctl(poller, EPOLL_CTL_DEL, listening, NULL);

	/* The socket is let go for a new pool to bind, but its number must not be reused yet. */
	dup3(poller, listening, O_CLOEXEC);
}

/* After a reload nobody waits for this process, so SHUTDOWN_TIMEOUT counts only from a stop. */
static void
finish_requests(const sigset_t *signals, int received)
{
	int64_t deadline = INT64_MAX, busy_at = clock_running(), seen = finished;

	for (;; received = tick(signals, TICK_WHILE_STOPPING)) {
		int64_t now = clock_running();

		if (received != -1 && received != RELOAD_SIGNAL)
			deadline = min64(deadline, now + max64(settings.shutdown_timeout, TICK));
		if (in_flight > 0 || finished != seen)
			busy_at = now;
		seen = finished;
		if (now >= deadline ||
		    (in_flight == 0 && (connections == 0 || now - busy_at >= CLOSE_PATIENCE)))
			is_over = true;
		if (is_over && in_flight == 0)
			return;
		if (now >= deadline)
			log_fatal("stopping with requests in flight, after SHUTDOWN_TIMEOUT");
	}
}

void
server_run(int listener, void (*serve)(struct conn *conn))
{
	sigset_t signals = program_block_signals();
	int received;

	sigaddset(&signals, RELOAD_SIGNAL);
	listening = listener;
	serve_request = serve;
	poller = epoll_create1(EPOLL_CLOEXEC);
	if (poller == -1 || fcntl(listener, F_SETFL, O_NONBLOCK) == -1 ||
	    !watch(EPOLL_CTL_ADD, listener, NULL))
		log_fatal("cannot watch the socket: %s", strerror(errno));
	conn_start();
	thread_set_wait_hook(leave_slot);

	fit_slots();
	while ((received = tick(&signals, TICK)) == -1)
		continue;
	stop_accepting();
	finish_requests(&signals, received);
}
