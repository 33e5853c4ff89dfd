#include "job.h"

#include "base/digest.h"
#include "base/thread.h"
#include "http.h"
#include "log.h"
#include "node.h"
#include "store/upkeep/store.h"

#define TICK 200
#define TRIES_BY_HAND 6
#define BACKOFF_FIRST SECONDS
#define BACKOFF_MAX (16 * SECONDS)

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static atomic_bool is_stopping;
static int scheduled;

bool job_is_once;

bool
job_report(struct job *job, int64_t items, int64_t bytes)
{
	metric_add(&job->metrics->items, items);
	metric_add(&job->metrics->bytes, bytes);
	return !is_stopping;
}

void
job_stop_all(void)
{
	pthread_mutex_lock(&mutex);
	is_stopping = true;
	pthread_cond_broadcast(&changed);
	pthread_mutex_unlock(&mutex);
	http_cancel_all();
}

/* False if it is time to stop. */
static bool
rest(int64_t ms)
{
	pthread_mutex_lock(&mutex);
	if (!is_stopping)
		thread_wait(&changed, &mutex, ms);
	pthread_mutex_unlock(&mutex);
	return !is_stopping;
}

bool
job_run(struct job *job)
{
	struct job_metrics *record = job->metrics;
	enum result result = R_FAILED;

	log_context("job", job->name);
	int lock = lock_take(job->name, LOCK_EXCLUSIVE);
	int64_t began = clock_steady();
	const char *refusal = store_check(false);
	if (refusal != NULL)
		log_error("%s", refusal);
	for (int try = 1;
	     lock != -1 && refusal == NULL && (result = job->run(job->go_on)) == R_BUSY; try++)
		if (!job_is_once || try == TRIES_BY_HAND || !rest(TICK))
			break;
	lock_release(lock);

	metric_add(&record->runs, 1);
	record->last_run = clock_wall();
	record->last_duration = clock_steady() - began;
	if (result == R_DONE) {
		record->last_success = record->last_run;
	} else if (!is_stopping) {
		metric_add(&record->failures, 1);
		log_warning("not finished; the rest is kept for the next run");
	}
	log_context(NULL, NULL);
	return result == R_DONE;
}

static void *
keep_running(void *arg)
{
	struct job *job = arg;
	int64_t since = clock_wall() - job->metrics->last_success, backoff = 0;
	int64_t next = clock_steady() + (job->is_costly && since >= 0 ? *job->interval - since : 0);

	do {
		if (clock_steady() < next && !(job->is_due != NULL && job->is_due()))
			continue;
		if (job_run(job)) {
			backoff = 0;
			next = clock_steady() + *job->interval;
		} else {
			backoff = min64(max64(2 * backoff, BACKOFF_FIRST),
			    job->paces_itself ? BACKOFF_FIRST : BACKOFF_MAX);
			next = job->paces_itself
			    ? clock_steady() + min64(*job->interval, BACKOFF_MAX)
			    : 0;
			rest(backoff / 2 + random_id() % (backoff / 2));
		}
	} while (rest(min64(TICK, *job->interval)));

	pthread_mutex_lock(&mutex);
	scheduled--;
	pthread_cond_broadcast(&changed);
	pthread_mutex_unlock(&mutex);
	return NULL;
}

void
job_schedule(struct job *job)
{
	pthread_mutex_lock(&mutex);
	scheduled++;
	pthread_mutex_unlock(&mutex);
	if (!thread_start(NULL, keep_running, job))
		log_fatal("cannot schedule the job %s", job->name);
}

bool
job_wait_for_all(int64_t ms)
{
	int64_t deadline = clock_steady() + ms;

	pthread_mutex_lock(&mutex);
	while (scheduled > 0 && clock_steady() < deadline)
		thread_wait(&changed, &mutex, deadline - clock_steady());
	bool are_done = scheduled == 0;
	pthread_mutex_unlock(&mutex);
	return are_done;
}
