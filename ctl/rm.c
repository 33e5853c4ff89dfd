/* larderctl rm: removes one key, or what a writer or a time has left, here and in S3. */
#include "ctl.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/text.h"
#include "log.h"
#include "node.h"
#include "s3/s3.h"
#include "selector.h"
#include "settings/settings.h"
#include "store/objects/remove.h"
#include "store/upkeep/cluster.h"

static int64_t in_node, in_s3;

static bool
show_progress(void)
{
	ctl_progress("removed %" PRId64 " here and %" PRId64 " in S3", in_node, in_s3);
	return true;
}

static bool
count_in_node(int64_t items, int64_t bytes)
{
	in_node += items;
	return show_progress();
}

static bool
count_in_s3(int64_t items, int64_t bytes)
{
	in_s3 += items;
	return show_progress();
}

static bool
go_on(int64_t items, int64_t bytes)
{
	return true;
}

static void
tell_of(void *found, const struct item *item)
{
	struct label label = selector_label(item);

	printf("removing %s %s, written by %s\n", label.tool, label.key,
	    item->provenance->writer[0] != '\0' ? item->provenance->writer : "an unknown writer");
	*(bool *)found = true;
}

/* Another node may have the key as any tool's. */
static bool
is_wanted_at_once(const struct selection *selection)
{
	bool is_found = false;

	return sweep_list_node(selection, tell_of, &is_found, go_on) != R_DONE || is_found ||
	    settings.cluster_sync_interval > 0;
}

/* Also if S3 cannot say. */
static bool
is_in_bucket(const struct selection *selection, enum result *so_far)
{
	bool is_found = false;

	*so_far = *so_far ?: sweep_list_bucket(selection, tell_of, &is_found, go_on);
	return is_found || *so_far != R_DONE;
}

struct job {
	struct removal removal;
	struct key key;
	bool is_of_key; /* whoever wrote it, and whenever */
	int lock;
};

static void
begin(struct job *job, const struct selection *selection, bool has_filter)
{
	struct removal *removal = &job->removal;

	*removal = removal_of(selection->path, ctl_operator());
	text_copy(removal->selection.writer, sizeof(selection->writer), selection->writer);
	removal->selection.since_ns = selection->since_ns;
	job->is_of_key = !has_filter && selection_key(selection, &job->key);
	job->lock = sweep_lock(removal);

	bool is_here = job->is_of_key && sweep_has_copy(&job->key);
	if ((job->is_of_key ? remove_key(&job->key, ctl_operator()) : sweep_request(removal)) !=
	    R_DONE)
		log_fatal("%s was not removed", selection->path);
	in_node += is_here;
	ctl_audit("removed %s%s%s%s", selection->path,
	    selection->writer[0] != '\0' ? " as written by " : "", selection->writer,
	    selection->since_ns > 0 ? ", the newest only" : "");
}

static enum result
finish(struct job *job, enum result so_far)
{
	enum result result = !job->is_of_key
	    ? sweep_finish(&job->removal, count_in_node, count_in_s3)
	    : so_far == R_DONE ? sweep_object(&job->key, count_in_s3)
	                       : R_DONE;

	lock_release(job->lock);
	return so_far ?: result;
}

static int
report(const struct selector *selector, enum result removed, enum result announced)
{
	bool is_in_cluster = settings.cluster_sync_interval > 0;

	if (removed != R_DONE)
		log_error(
		    "it misses on this node from now on, but not all of it is removed yet; the worker will go on");
	else if (in_node + in_s3 == 0 && !is_in_cluster)
		log_error("nothing in %s matches; see larderctl ls", selector->project.name);
	else if (s3_is_configured())
		printf(
		    "removed %" PRId64 " from this node and %" PRId64 " from S3\n", in_node, in_s3);
	else
		printf("removed %" PRId64 "\n", in_node);
	ctl_report_announcement(announced);
	return removed == R_DONE && announced == R_DONE && (in_node + in_s3 > 0 || is_in_cluster)
	    ? EXIT_SUCCESS
	    : EXIT_FAILURE;
}

int
rm_command(char **args)
{
	static struct selector selector;
	static struct job jobs[SELECTIONS_MAX];
	bool is_dry = program_flag(args, "--dry-run");
	enum result result = R_DONE;
	size_t count = 0;

	selector_start(&selector, args, "rm");
	if (selector.key == NULL && !selector.has_tool && !selector.has_filter)
		program_usage_error(
		    "rm needs a key, --writer, --since or --tool; clean empties a whole project");
	if (is_dry) {
		printf("would remove %zu\n", ls_print(&selector, false));
		return EXIT_SUCCESS;
	}

	bool is_begun[SELECTIONS_MAX] = { false };
	for (size_t i = 0; i < selector.count; i++)
		if ((is_begun[i] =
		            selector.key == NULL || is_wanted_at_once(&selector.selections[i])))
			begin(&jobs[count++], &selector.selections[i], selector.has_filter);
	for (size_t i = 0; i < selector.count; i++)
		if (!is_begun[i] && is_in_bucket(&selector.selections[i], &result))
			begin(&jobs[count++], &selector.selections[i], selector.has_filter);

	enum result announced = cluster_announce();
	for (size_t i = 0; i < count; i++)
		result = finish(&jobs[i], result);
	ctl_progress_end();
	return report(&selector, result, announced);
}
