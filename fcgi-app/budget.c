#include "budget.h"

#include <malloc.h>

#include "base/clock.h"
#include "base/thread.h"
#include "settings/settings.h"
#include "stall.h"

#define FREE_MAX (128 * KiB)
#define WAIT_MAX (30 * SECONDS)
#define POLL 250

/* Two threads that each hold a part could wait for one another, so those give up sooner. */
#define WAIT_MAX_HOLDING (3 * SECONDS)

/* After this much, freed memory goes back to the system: the next taker may use another arena. */
#define TRIM_FROM (4 * MiB)

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t released = PTHREAD_COND_INITIALIZER;
static int64_t spent, waiters;
static _Thread_local int64_t held;

enum result
budget_take(int64_t bytes)
{
	if (bytes <= FREE_MAX)
		return R_DONE;

	int64_t deadline = clock_running() + (held > 0 ? WAIT_MAX_HOLDING : WAIT_MAX);
	pthread_mutex_lock(&mutex);
	bool may_wait = ++waiters <= settings.fcgi_threads / 2; /* the rest are for hits */
	while (spent + bytes > BUDGET && may_wait && clock_running() < deadline) {
		thread_will_wait();
		stall_free_memory();
		thread_wait(&released, &mutex, POLL);
	}
	waiters--;

	bool fits = spent + bytes <= BUDGET;
	if (fits) {
		spent += bytes;
		held += bytes;
	}
	pthread_mutex_unlock(&mutex);
	return fits ? R_DONE : R_BUSY;
}

void
budget_release(void)
{
	if (held == 0)
		return;
	if (held >= TRIM_FROM)
		malloc_trim(0);
	pthread_mutex_lock(&mutex);
	spent -= held;
	pthread_cond_broadcast(&released);
	pthread_mutex_unlock(&mutex);
	held = 0;
}

bool
budget_is_held(void)
{
	return held > 0;
}
