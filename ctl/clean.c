/* larderctl clean: empties a project, and stays until all of it is gone. */
#include "ctl.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "builds.h"
#include "log.h"
#include "node.h"
#include "settings/settings.h"
#include "store/upkeep/clean.h"
#include "store/upkeep/cluster.h"
#include "store/upkeep/store.h"

#define WORKER_WAIT (2 * SECONDS)

static int64_t total_removed;

/* While this is held, the worker removes nothing, so what is not counted here was not there. */
static int job_lock = -1;

static bool
show_progress(int64_t removed, int64_t bytes)
{
	if ((total_removed += removed) > 0) {
		lock_release(job_lock);
		job_lock = -1;
	}
	ctl_progress("removed %" PRId64 " rows and objects", total_removed);
	return true;
}

/* False says little: the project may have only entries, or objects in S3. */
static bool
is_known(const struct project *project)
{
	struct buf folder = { 0 };
	struct build build;

	buf_printf(&folder, "%s/%s", settings.storage_dir, project->name);

	bool is_found = access(folder.data, F_OK) == 0 || builds_list(&build, 1, project) > 0;
	buf_free(&folder);
	return is_found;
}

/* A worker that is busy with another project's clean is not waited for. */
static void
keep_worker_out(void)
{
	int64_t deadline = clock_steady() + WORKER_WAIT;

	while ((job_lock = lock_take("clean", LOCK_IF_FREE)) == -1 && clock_steady() < deadline)
		clock_sleep(20);
}

/* A script may clean a project again and again, so only the first time is a failure. */
static int
report_nothing(const struct project *project, bool is_new)
{
	if (settings.cluster_sync_interval > 0) {
		log_warning("nothing was stored for %s here or in the bucket", project->name);
		return EXIT_SUCCESS;
	}
	log_error("nothing was stored for %s; `larderctl status` lists the largest projects",
	    project->name);
	return is_new ? EXIT_FAILURE : EXIT_SUCCESS;
}

int
clean_command(char **args)
{
	struct project project;

	if (!project_parse(&project, *args))
		program_usage_error("clean takes ACCOUNT/PROJECT");
	ctl_expect_end(args + 1);
	ctl_start();
	ctl_open_store();
	ctl_require(store_check(false));

	bool is_new = !clean_has_happened(&project);
	if (!is_known(&project))
		keep_worker_out();
	if (clean_request(&project, ctl_operator()) != R_DONE || !builds_forget(&project))
		log_fatal("%s was not cleaned", project.name);
	ctl_audit("cleaned %s", project.name);

	enum result announced = cluster_announce();
	ctl_progress("removing files");
	enum result result = clean_finish_project(&project, show_progress);
	ctl_progress_end();
	ctl_report_announcement(announced);
	if (result != R_DONE) {
		log_error(
		    "%s misses from now on, but not all of it is removed yet; the worker will go on",
		    project.name);
		return EXIT_FAILURE;
	}

	if (announced != R_DONE)
		return EXIT_FAILURE;
	if (job_lock != -1)
		return report_nothing(&project, is_new);
	printf("%s is empty\n", project.name);
	return EXIT_SUCCESS;
}
