#include "timeout.h"

#include <pthread.h>
#include <sys/socket.h>

#include "base/clock.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static LIST_HEAD(, timeout) all;

void
timeout_begin(struct timeout *timeout, int fd, int64_t ms)
{
	*timeout = (struct timeout){ .fd = fd, .limit = ms, .progress_at = clock_running() };
	pthread_mutex_lock(&mutex);
	LIST_INSERT_HEAD(&all, timeout, link);
	pthread_mutex_unlock(&mutex);
}

void
timeout_note_progress(struct timeout *timeout)
{
	timeout->progress_at = clock_running();
}

bool
timeout_end(struct timeout *timeout)
{
	pthread_mutex_lock(&mutex);
	LIST_REMOVE(timeout, link);
	pthread_mutex_unlock(&mutex);
	return timeout->has_expired;
}

void
timeout_check_all(void)
{
	int64_t now = clock_running();

	pthread_mutex_lock(&mutex);
	for (struct timeout *each = LIST_FIRST(&all); each != NULL; each = LIST_NEXT(each, link)) {
		if (!each->has_expired && now - each->progress_at >= each->limit) {
			each->has_expired = true;
			shutdown(each->fd, SHUT_RD); /* the reply can still be sent */
		}
	}
	pthread_mutex_unlock(&mutex);
}
