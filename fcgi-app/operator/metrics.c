/*
 * /metrics, in Prometheus's text format. Every label's value is a name from the code, except
 * that of a project, which only an authorised request can have brought here.
 */
#include "operator/operator.h"

#include <inttypes.h>
#include <stdlib.h>

#include "reply.h"
#include "store/upkeep/summary.h"

#define LARGEST_PROJECTS 100

/* A family of samples: its header, and then the name that `sample` writes. */
struct page {
	struct buf text;
	const char *name;
};

struct label {
	char text[2 * sizeof(struct project)];
};

static void
family(struct page *page, const char *name, const char *type, const char *help)
{
	page->name = name;
	buf_printf(
	    &page->text, "# HELP larder_%s %s\n# TYPE larder_%s %s\n", name, help, name, type);
}

/* `rest` is what follows the family's name: a suffix, labels in braces, or both. */
PRINTF(3, 4)
static void
sample(struct page *page, double value, const char *rest, ...)
{
	va_list args;

	buf_printf(&page->text, "larder_%s", page->name);
	va_start(args, rest);
	buf_vprintf(&page->text, rest, args);
	va_end(args);
	buf_printf(&page->text, " %.16g\n", value);
}

static void
single(struct page *page, const char *name, const char *type, int64_t value, const char *help)
{
	family(page, name, type, help);
	sample(page, (double)value, "%s", "");
}

static void
write_durations(struct page *page, const struct protocol_metrics *protocol)
{
	double count = 0;

	for (size_t bucket = 0; bucket < METRICS_BUCKETS; bucket++)
		sample(page, count += (double)protocol->durations[bucket],
		    "_bucket{protocol=\"%s\",le=\"%g\"}", protocol->name,
		    (double)metrics_bucket_us[bucket] / 1e6);
	count += (double)protocol->durations[METRICS_BUCKETS];
	sample(page, count, "_bucket{protocol=\"%s\",le=\"+Inf\"}", protocol->name);
	sample(page, (double)protocol->duration_us / 1e6, "_sum{protocol=\"%s\"}", protocol->name);
	sample(page, count, "_count{protocol=\"%s\"}", protocol->name);
}

static void
write_requests(struct page *page)
{
	const struct protocol_metrics *first = metrics->protocols,
	                              *end = first + metrics_protocol_count(), *p;

	family(page, "requests_total", "counter",
	    "Requests answered. A gRPC call counts as the HTTP status of its outcome.");
	for (p = first; p < end; p++)
		for (int status = 0; status < METRICS_STATUSES; status++)
			if (p->statuses[status] > 0)
				sample(page, (double)p->statuses[status],
				    "{protocol=\"%s\",status=\"%d\"}", p->name, status);

	family(page, "hits_total", "counter",
	    "Look-ups that found what was asked for, by where it was.");
	for (p = first; p < end; p++) {
		sample(
		    page, (double)p->hits[TIER_DISK], "{protocol=\"%s\",tier=\"disk\"}", p->name);
		sample(page, (double)p->hits[TIER_S3], "{protocol=\"%s\",tier=\"s3\"}", p->name);
	}
	family(page, "misses_total", "counter", "Look-ups that found nothing in any tier.");
	for (p = first; p < end; p++)
		sample(page, (double)p->misses, "{protocol=\"%s\"}", p->name);

	family(page, "sent_bytes_total", "counter",
	    "Bytes of reply bodies, with those that the front server sent.");
	for (p = first; p < end; p++)
		sample(page, (double)p->bytes_sent, "{protocol=\"%s\"}", p->name);
	family(page, "received_bytes_total", "counter", "Bytes of request bodies.");
	for (p = first; p < end; p++)
		sample(page, (double)p->bytes_received, "{protocol=\"%s\"}", p->name);

	family(page, "request_duration_seconds", "histogram",
	    "Time from a request's arrival to the start of its reply.");
	for (p = first; p < end; p++)
		write_durations(page, p);
}

/* Of the characters that a label must escape, a project's name can hold only the quote. */
static struct label
label_of(const struct project *project)
{
	struct label label;
	char *to = label.text;

	for (const char *at = project->name; *at != '\0'; at++) {
		if (*at == '"')
			*to++ = '\\';
		*to++ = *at;
	}
	*to = '\0';
	return label;
}

static void
write_series(struct page *page)
{
	static const struct {
		const char *name, *help;
	} rows[] = {
		[FIGURE_HITS] = { "project_hits_total", "A project's look-ups that hit." },
		[FIGURE_MISSES] = { "project_misses_total", "A project's look-ups that missed." },
		[FIGURE_SENT] = { "project_sent_bytes_total",
		    "Bytes of a project's reply bodies." },
		[FIGURE_RECEIVED] = { "project_received_bytes_total",
		    "Bytes of a project's request bodies." },
		[FIGURE_REFUSED] = { "project_refused_requests_total",
		    "A project's requests that were refused for something that the client did." },
		[FIGURE_FAILED] = { "project_failed_requests_total",
		    "A project's requests that failed for a fault of the cache." },
	};

	for (enum figure figure = 0; figure < COUNT(rows); figure++) {
		family(page, rows[figure].name, "counter", rows[figure].help);
		for (struct series *series = NULL; (series = series_next(series, NULL)) != NULL;)
			sample(page, (double)series->figures[figure].total,
			    "{project=\"%s\",protocol=\"%s\"}", label_of(&series->project).text,
			    series->protocol);
	}
}

static void
write_largest(struct page *page)
{
	struct project_summary *first = xcalloc(LARGEST_PROJECTS, sizeof(*first)),
	                       *end = first + summary_largest(first, LARGEST_PROJECTS), *p;

	family(page, "project_artifacts", "gauge", "Artifacts on disk, of the largest projects.");
	for (p = first; p < end; p++)
		sample(page, (double)p->artifacts, "{project=\"%s\"}", label_of(&p->project).text);
	family(page, "project_artifact_bytes", "gauge", "Disk space that they take.");
	for (p = first; p < end; p++)
		sample(page, (double)p->disk_bytes, "{project=\"%s\"}", label_of(&p->project).text);
	family(page, "project_quota_bytes", "gauge", "The quotas of those projects; 0 for none.");
	for (p = first; p < end; p++)
		sample(page, (double)summary_quota(&p->project), "{project=\"%s\"}",
		    label_of(&p->project).text);
	free(first);
}

static void
write_unserved(struct page *page)
{
	static const char *const labels[REASON_COUNT] = {
		[REASON_NO_TOKEN] = "no_token",
		[REASON_FORBIDDEN] = "forbidden",
		[REASON_NO_ROUTE] = "no_route",
		[REASON_INVALID] = "invalid",
		[REASON_TOO_LARGE] = "too_large",
		[REASON_TOO_MANY] = "too_many",
		[REASON_NO_ROOM] = "no_room",
		[REASON_UNAVAILABLE] = "unavailable",
		[REASON_FAULT] = "fault",
	};

	family(page, "unserved_requests_total", "counter",
	    "Requests that were refused or failed, whatever status the tool was given.");
	for (enum reason reason = 0; reason < REASON_COUNT; reason++)
		sample(page, (double)metrics->unserved[reason].total, "{reason=\"%s\"}",
		    labels[reason]);
}

static void
write_counters(struct page *page)
{
	/* A row without a name goes on with the family above it. */
	static const struct {
		const char *labels, *name, *help;
	} rows[COUNTER_COUNT] = {
		[COUNT_AUTH_CACHED] = { "{source=\"cache\"}", "auth_decisions_total",
		    "Access decisions, by what made them." },
		[COUNT_AUTH_TOKEN] = { "{source=\"token\"}" },
		[COUNT_AUTH_JWT] = { "{source=\"jwt\"}" },
		[COUNT_AUTH_SERVER] = { "{source=\"server\"}" },
		[COUNT_AUTH_GRACE] = { "{source=\"grace\"}" },
		[COUNT_AUTH_THROTTLED] = { "{source=\"throttle\"}" },
		[COUNT_ERROR_AUTH_SERVER] = { "{kind=\"auth_server\"}", "errors_total",
		    "Faults, each of which is also in the log." },
		[COUNT_ERROR_DATABASE] = { "{kind=\"database\"}" },
		[COUNT_ERROR_STORAGE] = { "{kind=\"storage\"}" },
		[COUNT_ERROR_S3] = { "{kind=\"s3\"}" },
		[COUNT_ERROR_DAMAGED] = { "{kind=\"damaged_artifact\"}" },
		[COUNT_ERROR_PROCESS] = { "{kind=\"process_died\"}" },
		[COUNT_DATABASE_REBUILDS] = { "", "database_rebuilds_total",
		    "Corrupt databases that were set aside." },
		[COUNT_TOUCHES_DROPPED] = { "", "access_times_dropped_total",
		    "Access times that found their buffer full." },
		[COUNT_EVENTS_SENT] = { "{outcome=\"sent\"}", "usage_events_total",
		    "Usage events for the Tuist server." },
		[COUNT_EVENTS_DROPPED] = { "{outcome=\"dropped\"}" },
	};

	for (size_t i = 0; i < COUNTER_COUNT; i++) {
		if (rows[i].name != NULL)
			family(page, rows[i].name, "counter", rows[i].help);
		sample(page, (double)metrics->counters[i].total, "%s", rows[i].labels);
	}
}

/* The label is "task", since Prometheus gives "job" a meaning of its own. */
static void
write_jobs(struct page *page)
{
#define FIELD(name) offsetof(struct job_metrics, name)
	static const struct {
		size_t offset;
		double unit;
		const char *name, *type, *help;
	} rows[] = {
		{ FIELD(runs), 1, "job_runs_total", "counter", "Runs of a worker job." },
		{ FIELD(failures), 1, "job_failures_total", "counter",
		    "Runs that left work undone." },
		{ FIELD(items), 1, "job_items_total", "counter",
		    "Artifacts, entries or rows that a job dealt with." },
		{ FIELD(bytes), 1, "job_bytes_total", "counter",
		    "Bytes that a job moved or freed." },
		{ FIELD(last_success), SECONDS, "job_last_success_timestamp_seconds", "gauge",
		    "When a job last finished its work; 0 for never." },
		{ FIELD(last_duration), SECONDS, "job_last_duration_seconds", "gauge",
		    "How long a job's last run took." },
	};

	for (size_t i = 0; i < COUNT(rows); i++) {
		family(page, rows[i].name, rows[i].type, rows[i].help);
		for (const struct job_metrics *job = metrics->jobs;
		     job < metrics->jobs + metrics_job_count(); job++)
			sample(page,
			    (double)*(const metric *)((const char *)job + rows[i].offset) /
			        rows[i].unit,
			    "{task=\"%s\"}", job->name);
	}
}

static void
write_queues(struct page *page, int64_t of_uploads, int64_t of_downloads, double unit)
{
	sample(page, (double)of_uploads / unit, "{task=\"upload\"}");
	sample(page, (double)of_downloads / unit, "{task=\"hydrate\"}");
}

static void
write_store(struct page *page, const struct summary *now)
{
	single(page, "disk_capacity_bytes", "gauge", now->space.bytes.capacity,
	    "STORAGE_MAX_SIZE, or else the size of the file system.");
	single(page, "disk_used_bytes", "gauge", now->space.bytes.used,
	    "What counts against that capacity.");
	single(page, "disk_high_watermark_bytes", "gauge", now->space.bytes.high,
	    "Use at which eviction starts.");
	single(page, "disk_target_bytes", "gauge", now->space.bytes.target,
	    "Use at which eviction stops.");
	single(page, "disk_capacity_inodes", "gauge", now->space.inodes.capacity,
	    "Inodes that the marks are percentages of.");
	single(page, "disk_used_inodes", "gauge", now->space.inodes.used,
	    "What counts against those.");
	single(page, "disk_high_watermark_inodes", "gauge", now->space.inodes.high,
	    "Inodes in use at which eviction starts.");
	single(page, "disk_crowded", "gauge",
	    now->space.bytes.is_crowded || now->space.inodes.is_crowded,
	    "1 if other data fills the file system.");
	single(page, "artifacts", "gauge", now->projects.artifacts, "Artifacts on disk.");
	single(page, "artifact_bytes", "gauge", now->projects.artifact_bytes,
	    "Disk space that they take.");
	single(page, "projects", "gauge", now->projects.count, "Projects with artifacts on disk.");
	single(page, "multipart_sessions", "gauge", now->multipart_sessions,
	    "Multipart uploads that are not completed or swept.");
	single(page, "cleans_pending", "gauge", now->projects.cleans_pending,
	    "Cleaned projects whose remains are not yet removed.");

	family(page, "uploads_refused_total", "counter",
	    "Uploads that were refused for want of room.");
	for (enum shortage shortage = 0; shortage < SHORTAGE_COUNT; shortage++)
		sample(page, (double)now->refusals[shortage].total, "{reason=\"%s\"}",
		    now->refusals[shortage].label);
	family(page, "database_bytes", "gauge", "Size of a database with its log.");
	for (enum db_name name = 0; name < DB_COUNT; name++)
		sample(
		    page, (double)now->database_bytes[name], "{database=\"%s\"}", db_label(name));
	family(page, "queue_depth", "gauge", "Transfers that are queued.");
	write_queues(page, now->uploads.depth, now->downloads.depth, 1);
	family(page, "queue_postponed", "gauge",
	    "Queued transfers that have failed and wait to be tried again.");
	write_queues(page, now->uploads.failing, now->downloads.failing, 1);
	family(page, "queue_age_seconds", "gauge", "Age of the oldest queued transfer.");
	write_queues(page, now->uploads.age, now->downloads.age, SECONDS);
}

void
operator_metrics(struct request *req)
{
	struct page page = { 0 };
	struct summary summary;
	bool has_summary = summary_take(&summary) == R_DONE;

	family(&page, "build_info", "gauge", "The version that is running.");
	sample(&page, 1, "{version=\"%s\"}", PACKAGE_VERSION);
	write_requests(&page);
	write_unserved(&page);
	write_series(&page);
	write_counters(&page);
	write_jobs(&page);
	single(&page, "evicted_artifacts_total", "counter", metrics->evicted.total,
	    "Artifacts that were evicted to free the disk.");
	single(&page, "evicted_unused_seconds_total", "counter", metrics->evicted_unused.total,
	    "For how long those had been unused, added up.");
	if (has_summary) {
		write_store(&page, &summary);
		write_largest(&page);
	}
	reply_header(req, "Cache-Control", "no-store");
	reply_bytes(
	    req, 200, "text/plain; version=0.0.4; charset=utf-8", page.text.data, page.text.size);
	buf_free(&page.text);
}
