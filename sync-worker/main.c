/* larder-worker: the jobs that keep the store in order, as a daemon or once for cron. */
#include "jobs.h"

#include <malloc.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/text.h"
#include "log.h"
#include "program.h"
#include "reload.h"
#include "service.h"
#include "store/objects/keep.h"
#include "store/upkeep/store.h"

static const char usage[] =
    "usage: larder-worker [--config FILE] [--check]\n"
    "       larder-worker [--config FILE] --once [JOB...]\n"
    "\n"
    "Keeps a Larder store in order: as a daemon, or with --once by running the\n"
    "jobs (all, if none is named) until they are done. --check says whether it\n"
    "could start with the settings. SIGUSR2 reloads them.\n"
    "\n"
    "  clean     remove what is left after cleans and removals\n"
    "  orphans   match the files on disk with the index\n"
    "  upload    send new artifacts to S3\n"
    "  hydrate   fetch from S3 what was asked for\n"
    "  evict     free disk space\n"
    "  kv-evict  keep key-value entries within their age and size\n"
    "  maintain  tidy the databases, and find the objects to renew in S3\n";

static struct job *
job_named(const char *name)
{
	for (size_t i = 0; i < COUNT(jobs); i++)
		if (text_equal(jobs[i].name, name))
			return &jobs[i];
	program_usage_error(
	    "%s is not a job: they are clean, orphans, upload, hydrate, evict, kv-evict and maintain",
	    name);
}

static int
run_once(char **names)
{
	bool all_went_well = true;

	job_is_once = true;
	keep_wait();
	for (size_t i = 0; *names == NULL ? i < COUNT(jobs) : names[i] != NULL; i++)
		all_went_well &= job_run(*names == NULL ? &jobs[i] : job_named(names[i]));
	store_close();
	return all_went_well ? EXIT_SUCCESS : EXIT_FAILURE;
}

/* True to reload, and false to stop. */
static bool
wait_for_signal(sigset_t signals)
{
	sigaddset(&signals, RELOAD_SIGNAL);
	for (;;) {
		int received = sigtimedwait(&signals, NULL, &(struct timespec){ .tv_sec = 5 });

		if (received == -1)
			malloc_trim(0);
		else if (received != RELOAD_SIGNAL || reload_is_safe())
			return received == RELOAD_SIGNAL;
	}
}

static int
run_daemon(void)
{
	sigset_t signals = program_block_signals();

	service_announce(SERVICE_WORKER);
	log_info("started, version %s", PACKAGE_VERSION);
	for (size_t i = 0; i < COUNT(jobs); i++)
		job_schedule(&jobs[i]);

	bool is_reloading = wait_for_signal(signals);
	job_stop_all();

	/* A job that has not ended by then is waiting for a lock, and has nothing to lose. */
	bool have_ended = job_wait_for_all(2 * SECONDS);
	if (have_ended)
		store_close();
	if (is_reloading) {
		reload_execute();
		_exit(EXIT_FAILURE);
	}
	if (!have_ended)
		_exit(EXIT_SUCCESS);
	log_info("stopped");
	return EXIT_SUCCESS;
}

int
main(int argc, char **argv)
{
	reload_prepare(argv);

	char **args = program_arguments(argv, usage);
	bool is_check = program_flag(args, "--check");
	bool is_once = program_flag(args, "--once");

	if (!is_once && *args != NULL)
		program_usage_error("unexpected argument %s", *args);
	for (char **name = args; *name != NULL; name++)
		job_named(*name);
	if (is_check) {
		reload_check_settings();
		return EXIT_SUCCESS;
	}

	/* From cron, the same notice would come by mail every minute. */
	program_start_service(!is_once || isatty(STDERR_FILENO));
	store_open();
	for (size_t i = 0; i < COUNT(jobs); i++)
		jobs[i].metrics = metrics_job(jobs[i].name);
	return is_once ? run_once(args) : run_daemon();
}
