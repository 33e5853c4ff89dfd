/* larderctl clean: empties a project, and stays until all of it is gone. */
#include "ctl.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "builds.h"
#include "log.h"
#include "store/upkeep/clean.h"
#include "store/upkeep/store.h"

static bool
show_progress(int64_t removed, int64_t bytes)
{
	static int64_t total;

	ctl_progress("removed %" PRId64 " rows and objects", total += removed);
	return true;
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
	if (clean_request(&project) != R_DONE || !builds_forget(&project))
		log_fatal("%s was not cleaned", project.name);

	ctl_progress("removing files");
	enum result result = clean_finish_project(&project, show_progress);
	ctl_progress_end();
	if (result != R_DONE) {
		log_error(
		    "%s misses from now on, but not all of it is removed yet; the worker will go on",
		    project.name);
		return EXIT_FAILURE;
	}
	printf("%s is empty\n", project.name);
	return EXIT_SUCCESS;
}
