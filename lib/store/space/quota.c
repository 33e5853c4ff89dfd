#include "store/space/quota.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/file.h"
#include "base/text.h"
#include "log.h"
#include "node.h"
#include "settings/settings.h"
#include "store/index/projects.h"
#include "store/space/evict.h"
#include "store/space/refusals.h"

#define NEAR_FOR (10 * SECONDS)

struct path {
	char text[sizeof("quotas/") + sizeof(struct project)];
};

/* When a project was last above half of its quota. */
static metric *near_at;

void
quota_start(void)
{
	near_at = region_map("quotas", sizeof(*near_at), 1, NULL);
}

static struct path
path_of(const struct project *project)
{
	struct path path;

	text_format(path.text, sizeof(path.text), "quotas/%s", project->name);
	return path;
}

int64_t
quota_of(const struct project *project)
{
	struct buf text = { 0 };
	int64_t quota;

	if (!file_load(&text, node_dir(), path_of(project).text, 64) ||
	    !text_to_number(text_trim(text.data), &quota))
		quota = settings.project_max_size;
	buf_free(&text);
	return quota;
}

bool
quota_set(const struct project *project, int64_t quota)
{
	struct path path = path_of(project);
	char text[24], *slash = strrchr(path.text, '/');

	if (quota == QUOTA_DEFAULT)
		return unlinkat(node_dir(), path.text, 0) == 0 || errno == ENOENT;
	*slash = '\0';
	text_format(text, sizeof(text), "%" PRId64 "\n", quota);
	return file_replace(node_dir(), path.text, slash + 1, text);
}

/* Evicts until the project takes no more than `most`. */
static enum result
trim(const struct project *project, int64_t most, progress_fn *go_on)
{
	struct eviction eviction = { project };
	enum result result = R_DONE;

	for (int64_t over; result == R_DONE && (over = projects_disk_bytes(project) - most) > 0;)
		result = go_on == NULL || go_on(0, 0) ? evict_step(&eviction, (struct room){ over })
		                                      : R_CUT;
	return result == R_MISSING && eviction.failures > 0 ? R_FAILED : result;
}

static enum result
refuse(const struct project *project, int64_t quota, int64_t bytes)
{
	log_info("%s has no room for %s more within its quota of %s", project->name,
	    phrase_size(bytes).text, phrase_size(quota).text);
	return refusals_note(SHORTAGE_QUOTA);
}

enum result
quota_check(const struct project *project, int64_t quota, int64_t bytes)
{
	return quota == QUOTA_NONE || bytes <= quota ? R_DONE : refuse(project, quota, bytes);
}

enum result
quota_admit(const struct project *project, int64_t quota, int64_t bytes)
{
	if (quota == QUOTA_NONE || bytes > quota)
		return quota_check(project, quota, bytes);

	int64_t used = projects_disk_bytes(project);
	if (used + bytes > quota / 2)
		*near_at = clock_wall();

	/* A project far above a new quota shrinks with each upload, and the worker does the rest.
	 */
	enum result result = trim(project, max64(quota - bytes, used - 2 * bytes), NULL);
	return result == R_MISSING ? refuse(project, quota, bytes) : result;
}

enum result
quota_trim(const struct project *project, progress_fn *go_on)
{
	int64_t quota = quota_of(project);

	return quota != QUOTA_NONE ? trim(project, quota, go_on) : R_DONE;
}

bool
quota_needs_uploads(void)
{
	return llabs(clock_wall() - *near_at) < NEAR_FOR;
}
