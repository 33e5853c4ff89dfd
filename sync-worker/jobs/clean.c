/* Removing what is left of cleaned projects. */
#include "job.h"

#include "store/upkeep/clean.h"

static const int64_t interval = 10 * MINUTES;

static bool
go_on(int64_t removed)
{
	metric_add(&clean_job.metrics->items, removed);
	return !job_should_stop();
}

static enum result
run(struct job *job)
{
	return clean_finish(go_on);
}

struct job clean_job = { "clean", run, &interval, clean_is_pending };
