#include "store/upkeep/runner.h"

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
#define CONSECUTIVE_FAILURES_MAX 64
#define TIMEOUT_WEIGHT 8

struct run {
	progress_fn *go_on;
	enum direction direction;
	transfer_fn *carry_out;

	pthread_mutex_t mutex;
	pthread_cond_t changed;
	int64_t *busy; /* by thread, the id of the key it is working on: no key is on two threads */
	size_t threads, working;
	int64_t consecutive_failures, done, failed, bytes;
};

bool
runner_has_work(enum direction direction)
{
	struct transfer transfer;

	return transfers_next(&transfer, direction, NULL, 0) == R_DONE;
}

/* An idle thread stays for as long as another works, since more may be queued meanwhile. */
static bool
claim(struct run *run, size_t thread, struct transfer *transfer)
{
	while (run->consecutive_failures < CONSECUTIVE_FAILURES_MAX && run->go_on(0, 0)) {
		enum result result =
		    transfers_next(transfer, run->direction, run->busy, run->threads);

		if (result == R_DONE) {
			run->busy[thread] = transfer->key.id;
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
		if (try == QUICK_TRIES || !run->go_on(0, 0))
			break;
		clock_sleep((25 << try) + random_id() % (50 << try));
	}
	if (result != R_DONE && run->go_on(0, 0) && transfers_postpone(transfer) != R_DONE)
		return R_TIMEOUT; /* it is still due, and would be taken again at once */
	return result;
}

static void
account(struct run *run, enum result result, int64_t bytes)
{
	if (result == R_DONE) {
		run->consecutive_failures = 0;
		run->done++;
		run->bytes += bytes;
		run->go_on(1, bytes);
	} else {
		run->consecutive_failures += result == R_TIMEOUT ? TIMEOUT_WEIGHT : 1;
		run->failed++;
	}
}

static void *
work(void *arg)
{
	struct run *run = arg;
	struct transfer transfer;

	log_context("job", run->direction == UPLOAD ? "upload" : "hydrate");
	pthread_mutex_lock(&run->mutex);
	for (size_t thread = run->threads++; claim(run, thread, &transfer);) {
		int64_t bytes = 0;

		pthread_mutex_unlock(&run->mutex);
		enum result result = attempt(run, &transfer, &bytes);
		pthread_mutex_lock(&run->mutex);
		account(run, result, bytes);
		run->busy[thread] = 0;
		run->working--;
	}
	pthread_cond_broadcast(&run->changed);
	pthread_mutex_unlock(&run->mutex);
	return NULL;
}

enum result
runner_run(enum direction direction, transfer_fn *carry_out, bool is_once, progress_fn *go_on)
{
	struct run run = { go_on, direction, carry_out, PTHREAD_MUTEX_INITIALIZER,
		PTHREAD_COND_INITIALIZER };
	size_t wanted = (size_t)settings.s3_concurrency, started = 0;
	enum result result = transfers_make_due(direction, is_once);

	if (result != R_DONE || !runner_has_work(direction))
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
	return !go_on(0, 0) ? R_CUT : run.failed > 0 ? R_FAILED : R_DONE;
}
