#include "warnings.h"

#include "base/text.h"
#include "log.h"
#include "node.h"
#include "service.h"
#include "settings/settings.h"
#include "settings/slips.h"

#define UNSENT_NOTE "unsent"
#define UNSENT_LIFE HOURS
#define UNSENT_RENEWAL MINUTES

/* What a job or cron may be late by, beyond twice its interval. */
#define SLACK MINUTES

struct listener {
	void (*say)(void *arg, const char *text);
	void *arg;
};

PRINTF(2, 3)
static void
tell(const struct listener *to, const char *format, ...)
{
	struct buf text = { 0 };
	va_list args;

	va_start(args, format);
	buf_vprintf(&text, format, args);
	va_end(args);
	to->say(to->arg, text.data);
	buf_free(&text);
}

static struct phrase
age_of(int64_t time)
{
	return phrase_duration(max64(clock_wall() - time, 0));
}

static bool
is_late(int64_t last, int64_t interval)
{
	return clock_wall() - last > 2 * interval + SLACK;
}

/* The longer of the daemon's interval, in sync-worker/jobs.c, and the crontab's. */
static int64_t
interval_of(const char *job)
{
	if (text_equal(job, "orphans"))
		return max64(settings.orphan_scan_interval, 6 * HOURS);
	if (text_equal(job, "upload"))
		return max64(settings.s3_upload_interval, MINUTES);
	if (text_equal(job, "maintain"))
		return HOURS;
	return text_equal(job, "clean") ? 10 * MINUTES : MINUTES;
}

/* A job holds its lock while it runs. One that has never run is due from the start of the pool. */
bool
warnings_job_is_overdue(const struct job_metrics *job)
{
	int64_t last = job->last_run;

	if (text_equal(job->name, "sync"))
		return false; /* the pool runs it, and tell_of_lag speaks of it */
	if (last == 0 && (last = service_started_at(SERVICE_POOL)) == 0)
		return false;
	return is_late(last, interval_of(job->name)) && !lock_is_held(job->name);
}

static bool
does_cron_run_jobs(void)
{
	for (size_t i = 0; i < metrics_job_count(); i++)
		if (lock_is_held(metrics->jobs[i].name))
			return true;
	return !is_late(service_last_cron_run(), MINUTES);
}

static void
tell_of_jobs(const struct listener *to)
{
	if (!service_is_running(SERVICE_WORKER) && !does_cron_run_jobs()) {
		tell(to,
		    "The worker is not running, and cron is not running its jobs, so no job "
		    "tidies the store or sends artifacts to S3. Start larder-worker.");
		return;
	}
	for (size_t i = 0; i < metrics_job_count(); i++) {
		const struct job_metrics *job = &metrics->jobs[i];

		if (!warnings_job_is_overdue(job))
			continue;
		if (job->last_run == 0)
			tell(to, "The job %s is overdue: it has never run.", job->name);
		else
			tell(to, "The job %s is overdue: it last ran %s ago.", job->name,
			    age_of(job->last_run).text);
	}
}

static void
tell_of_changes(const struct listener *to, enum service service)
{
	struct service_state state = service_examine(service);

	if (state.changed.size > 0)
		tell(to,
		    "%s runs with settings that differ from %s: %s. Run `larderctl check`, and "
		    "then reload it.",
		    service_name(service), state.settings_path.data, state.changed.data);
	service_state_free(&state);
}

static void
tell_of_unsent(const struct listener *to)
{
	struct buf cause = { 0 };
	int64_t noted_at = warnings_unsent(&cause);

	if (clock_wall() - noted_at < UNSENT_LIFE)
		tell(to, "Large hits are slow, last seen %s ago: %s.", age_of(noted_at).text,
		    buf_text(&cause));
	buf_free(&cause);
}

static void
tell_of_lag(const struct listener *to)
{
	if (settings.cluster_sync_interval == 0 || !service_is_running(SERVICE_POOL))
		return;

	int64_t synced_at = metrics_job("sync")->last_success;
	int64_t lag = clock_wall() - (synced_at ?: service_started_at(SERVICE_POOL));
	if (lag > 2 * settings.cluster_sync_interval + SECONDS)
		tell(to,
		    "This node is %s behind the other nodes, and may serve what they have removed: "
		    "it cannot sync through the bucket. Run `larderctl check`.",
		    phrase_duration(lag).text);
}

static void
tell_of_slip(void *to, const char *slip, const char *advice)
{
	tell(to, "%s; %s.", slip, advice);
}

void
warnings_list(void (*say)(void *arg, const char *text), void *arg)
{
	struct listener to = { say, arg };

	if (!service_is_running(SERVICE_POOL))
		tell(&to, "The pool is not running, so no request is answered. Start larder-fcgi.");
	tell_of_jobs(&to);
	for (enum service service = 0; service < SERVICE_COUNT; service++)
		tell_of_changes(&to, service);
	tell_of_unsent(&to);
	tell_of_lag(&to);
	slips_find(tell_of_slip, &to);
}

void
warnings_note_unsent(const char *cause)
{
	if (clock_wall() - warnings_unsent(NULL) >= UNSENT_RENEWAL) {
		log_warning("large hits are slow: %s", cause);
		note_write(UNSENT_NOTE, cause);
	}
}

int64_t
warnings_unsent(struct buf *cause)
{
	return note_read(UNSENT_NOTE, cause);
}

void
warnings_forget_unsent(void)
{
	note_remove(UNSENT_NOTE);
}
