#include "jobs.h"

#include "settings/settings.h"
#include "store/upkeep/clean.h"
#include "store/upkeep/scan.h"
#include "store/upkeep/sweep.h"
#include "store/upkeep/transfer.h"
#include "store/upkeep/trim.h"

/* The progress_fn of a job. */
#define REPORTER(job)                                          \
	static bool report_##job(int64_t items, int64_t bytes) \
	{                                                      \
		return job_report(&jobs[job], items, bytes);   \
	}

REPORTER(CLEAN)
REPORTER(ORPHANS)
REPORTER(UPLOAD)
REPORTER(HYDRATE)
REPORTER(EVICT)
REPORTER(KV_EVICT)
REPORTER(MAINTAIN)

static const int64_t minute = MINUTES, ten_minutes = 10 * MINUTES, hour = HOURS;

static enum result
clean(progress_fn *go_on)
{
	enum result result = clean_finish(go_on);

	return result == R_CUT ? result : sweep_finish_all(go_on) ?: result;
}

static bool
is_cleaning_due(void)
{
	return clean_is_pending() || sweep_is_due();
}

static enum result
upload(progress_fn *go_on)
{
	return upload_all(job_is_once, go_on);
}

static enum result
hydrate(progress_fn *go_on)
{
	return hydrate_all(job_is_once, go_on);
}

/* Only files with a row can be evicted. What cannot be adopted is no reason to let the disk fill.
 */
static enum result
evict(progress_fn *go_on)
{
	if (job_is_once && scan_is_unfinished())
		job_run(&jobs[ORPHANS]);
	return trim_disk(go_on);
}

/* It is this job that finds the objects to renew, so a short S3_RENEW_AFTER shortens its hour. */
static bool
is_maintenance_due(void)
{
	return settings.s3_bucket != NULL &&
	    clock_wall() - jobs[MAINTAIN].metrics->last_run >=
	    max64(settings.s3_renew_after / 4, SECONDS);
}

#define JOB(job, name, ...) [job] = { name, __VA_ARGS__, .go_on = report_##job }

struct job jobs[JOB_COUNT] = {
	JOB(CLEAN, "clean", clean, &ten_minutes, is_cleaning_due),
	JOB(ORPHANS, "orphans", scan_store, &settings.orphan_scan_interval, scan_is_unfinished,
	    .is_costly = true),
	JOB(UPLOAD, "upload", upload, &settings.s3_upload_interval, upload_is_due,
	    .paces_itself = true),
	JOB(HYDRATE, "hydrate", hydrate, &minute, hydrate_is_due, .paces_itself = true),
	JOB(EVICT, "evict", evict, &minute, trim_disk_is_due),
	JOB(KV_EVICT, "kv-evict", trim_entries, &minute, trim_entries_is_due),
	JOB(MAINTAIN, "maintain", trim_databases, &hour, is_maintenance_due, .is_costly = true),
};
