/*
 * A job runs until it has nothing left to do. It works in short transactions and keeps its place in
 * the databases, so it can be stopped or killed anywhere. Its lock is held while it runs.
 */
#ifndef LARDER_JOB_H
#define LARDER_JOB_H

#include "metrics.h"
#include "result.h"

struct job {
	const char *name;
	enum result (*run)(progress_fn *go_on);
	const int64_t *interval; /* the longest that the daemon leaves between runs */
	bool (*is_due)(void);    /* asked several times a second, for a run that cannot wait */
	bool is_costly;          /* a restart is no reason to run it */
	bool paces_itself;       /* it pauses the project that fails, so the others need not wait */
	progress_fn *go_on;
	struct job_metrics *metrics;
};

/* Run by hand or by cron: nothing will try again soon. */
extern bool job_is_once;

/* Runs a job once no other process does, and records how it went. */
bool job_run(struct job *job);

/* Runs each job on a thread of its own, whenever it is due, until job_stop_all. */
void job_schedule(struct job *job);
void job_stop_all(void);

/* Waits for the scheduled jobs to stop, for at most `ms`. False if some are still at work. */
bool job_wait_for_all(int64_t ms);

/* Counts what a job has done. False if it is time to stop. */
bool job_report(struct job *job, int64_t items, int64_t bytes);

#endif
