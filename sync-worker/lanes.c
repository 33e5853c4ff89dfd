#include "lanes.h"

#include <inttypes.h>
#include <stdlib.h>

#include "base/digest.h"
#include "base/text.h"
#include "base/thread.h"
#include "log.h"
#include "settings/settings.h"

#define QUICK_TRIES 3
#define LOOK_AGAIN 200

/* Failures in a row that end a run. One that took a whole time-out counts for more. */
#define STRIKES_MAX 64
#define STRIKES_FOR_TIMEOUT 8

struct run {
	struct job *job;
	enum direction direction;
	transfer_fn *carry_out;

	pthread_mutex_t mutex;
	pthread_cond_t changed;
	int64_t *busy; /* by lane, the id of the key it is working on: no key is on two lanes */
	size_t lanes, working;
	int64_t strikes, done, failed, bytes;
};

bool
lanes_have_work(enum direction direction)
{
	struct transfer transfer;

	return queue_next(&transfer, direction, NULL, 0) == R_DONE;
}

/* An idle lane stays for as long as another works, since more may be queued meanwhile. */
static bool
claim(struct run *run, size_t lane, struct transfer *transfer)
{
	while (run->strikes < STRIKES_MAX && !job_should_stop()) {
		enum result result = queue_next(transfer, run->direction, run->busy, run->lanes);

		if (result == R_DONE) {
			run->busy[lane] = transfer->key.id;
			run->working++;
			return true;
		}
		run->failed += result != R_MISSING;
		if (result != R_MISSING || run->working == 0)
			break;
		thread_wait(&run->changed, &run->mutex, LOOK_AGAIN);
	}
	return false;
}

static enum result
attempt(struct run *run, const struct transfer *transfer, int64_t *bytes)
{
	enum result result;

	for (int try = 1; (result = run->carry_out(transfer, bytes)) == R_BUSY; try++) {
		if (try == QUICK_TRIES || job_should_stop())
			break;
		clock_sleep((25 << try) + random_id() % (50 << try));
	}
	if (result != R_DONE && !job_should_stop() && queue_postpone(transfer) != R_DONE)
		return R_TIMEOUT; /* it is still due, and would be taken again at once */
	return result;
}

static void
account(struct run *run, enum result result, int64_t bytes)
{
	if (result == R_DONE) {
		run->strikes = 0;
		run->done++;
		run->bytes += bytes;
		metric_add(&run->job->metrics->items, 1);
		metric_add(&run->job->metrics->bytes, bytes);
	} else {
		run->strikes += result == R_TIMEOUT ? STRIKES_FOR_TIMEOUT : 1;
		run->failed++;
	}
}

static void *
work(void *arg)
{
	struct run *run = arg;
	struct transfer transfer;

	log_context("job", run->job->name);
	pthread_mutex_lock(&run->mutex);
	for (size_t lane = run->lanes++; claim(run, lane, &transfer);) {
		int64_t bytes = 0;

		pthread_mutex_unlock(&run->mutex);
		enum result result = attempt(run, &transfer, &bytes);
		pthread_mutex_lock(&run->mutex);
		account(run, result, bytes);
		run->busy[lane] = 0;
		run->working--;
	}
	pthread_cond_broadcast(&run->changed);
	pthread_mutex_unlock(&run->mutex);
	return NULL;
}

enum result
lanes_run(struct job *job, enum direction direction, transfer_fn *carry_out)
{
	struct run run = { job, direction, carry_out, PTHREAD_MUTEX_INITIALIZER,
		PTHREAD_COND_INITIALIZER };
	size_t wanted = (size_t)settings.s3_concurrency, started = 0;
	enum result result = queue_hasten(direction, job->is_once);

	if (result != R_DONE || !lanes_have_work(direction))
		return result;

	pthread_t *threads = xcalloc(wanted, sizeof(*threads));
	run.busy = xcalloc(wanted, sizeof(*run.busy));
	while (started + 1 < wanted && thread_start(&threads[started], work, &run))
		started++;
	work(&run);
	while (started > 0)
		pthread_join(threads[--started], NULL);
	free(run.busy);
	free(threads);

	log_at(run.failed > 0 ? LOG_LEVEL_WARNING : LOG_LEVEL_INFO,
	    "%" PRId64 " transfers done (%s), %" PRId64 " failed", run.done,
	    phrase_size(run.bytes).text, run.failed);
	return job_should_stop() ? R_CUT : run.failed > 0 ? R_FAILED : R_DONE;
}
