#include "store/upkeep/summary.h"

#include <inttypes.h>

#include "base/text.h"
#include "base/thread.h"
#include "store/index/sessions.h"
#include "store/space/quota.h"
#include "store/upkeep/identity.h"

enum result
summary_take(struct summary *summary)
{
	*summary = (struct summary){ .space = space_measure() };
	for (enum db_name name = 0; name < DB_COUNT; name++)
		summary->database_bytes[name] = db_file_size(name);
	for (enum shortage shortage = 0; shortage < SHORTAGE_COUNT; shortage++)
		summary->refusals[shortage] = refusals_of(shortage);

	thread_will_wait();
	struct db *db = db_read(DB_METADATA);
	summary->projects = projects_summarise(db);
	summary->largest_count = projects_find_largest(db, summary->largest, SUMMARY_PROJECTS);
	summary->multipart_sessions = sessions_count(db);
	summary->uploads = transfers_summarise(db, UPLOAD);
	summary->downloads = transfers_summarise(db, DOWNLOAD);
	for (size_t i = 0; i < summary->largest_count; i++)
		summary->quotas[i] = quota_of(&summary->largest[i].project);
	return db_end(db);
}

struct project_summary
summary_of_project(const struct project *project)
{
	struct db *db = db_read(DB_METADATA);
	struct project_summary summary = projects_find(db, project);

	db_end(db);
	return summary;
}

size_t
summary_largest(struct project_summary *largest, size_t room)
{
	struct db *db = db_read(DB_METADATA);
	size_t count = projects_find_largest(db, largest, room);

	db_end(db);
	return count;
}

int64_t
summary_quota(const struct project *project)
{
	return quota_of(project);
}

static void
describe_upload_job(struct buf *text)
{
	const struct job_metrics *job = metrics->jobs, *end = job + metrics_job_count();

	while (job < end && !text_equal(job->name, "upload"))
		job++;
	if (job == end || job->runs == 0)
		buf_puts(text, " The upload job has never run.");
	else
		buf_printf(text, " The upload job last ran %s ago%s.",
		    phrase_duration(clock_wall() - job->last_run).text,
		    job->last_success == job->last_run ? "" : ", and failed");
}

void
summary_problems(const struct summary *summary, void (*say)(void *arg, const char *text), void *arg)
{
	const char *refusal = identity_problem(false);
	struct buf text = { 0 };

	if (refusal != NULL) {
		buf_printf(&text, "%s.", refusal);
		say(arg, text.data);
	}
	for (enum shortage shortage = 0; shortage < SHORTAGE_COUNT; shortage++) {
		const struct refusals *refusals = &summary->refusals[shortage];

		if (refusals->recent == 0)
			continue;
		buf_truncate(&text, 0);
		buf_printf(&text, "%" PRId64 " upload%s refused, the last %s ago: %s.",
		    refusals->recent, refusals->recent == 1 ? " was" : "s were",
		    phrase_duration(max64(clock_wall() - refusals->last_at, 0)).text,
		    refusals->cause);
		if (shortage == SHORTAGE_NOT_IN_S3)
			describe_upload_job(&text);
		buf_printf(&text, " %s", refusals->advice);
		say(arg, text.data);
	}
	if (summary->space.bytes.is_crowded || summary->space.inodes.is_crowded)
		say(arg, "Other data fills the file system.");
	buf_free(&text);
}
