/* How well the node serves: errors, latency, the S3 queue and the jobs. */
#include "operator/sections.h"

#include "settings/settings.h"
#include "warnings.h"

/* Writes a row if there is something to tell, and returns the count. */
static int64_t
write_count(struct page *page, const char *name, const struct tally *tally, bool is_bad)
{
	int64_t count = tally_day(tally);

	if (count == 0)
		return 0;
	page_row(page);
	page_add(page, "%s", name);
	page_cell(page, false, phrase_count(tally_hour(tally, HISTORY_STEPS - 1)).text);
	page_cell(page, is_bad, phrase_count(count).text);
	return count;
}

void
section_errors(struct page *page)
{
	static const char *const columns[] = { "", "This hour", "Last day", NULL };
	static const char *const reasons[REASON_COUNT] = {
		[REASON_NO_TOKEN] = "Refused: no valid token",
		[REASON_FORBIDDEN] = "Refused: not allowed",
		[REASON_NO_ROUTE] = "Refused: no such URL",
		[REASON_INVALID] = "Refused: invalid or cut short",
		[REASON_TOO_LARGE] = "Refused: too large",
		[REASON_TOO_MANY] = "Refused: too many at once",
		[REASON_NO_ROOM] = "Failed: no room",
		[REASON_UNAVAILABLE] = "Failed: busy or unavailable",
		[REASON_FAULT] = "Failed: a fault of the cache",
	};
	static const char *const faults[COUNTER_COUNT] = {
		[COUNT_ERROR_AUTH_SERVER] = "Faults of the auth server",
		[COUNT_ERROR_DATABASE] = "Faults of a database",
		[COUNT_ERROR_STORAGE] = "Faults of the disk",
		[COUNT_ERROR_S3] = "Faults of S3",
		[COUNT_ERROR_DAMAGED] = "Damaged artifacts",
		[COUNT_ERROR_PROCESS] = "Processes that died",
		[COUNT_DATABASE_REBUILDS] = "Corrupt databases",
	};
	int64_t count = 0;

	page_section(page, "errors", "", "Errors and refusals", "the log has the details");
	size_t before_table = page->html.size;
	page_table(page, "", columns);
	for (enum reason i = 0; i < REASON_COUNT; i++)
		count +=
		    write_count(page, reasons[i], &metrics->unserved[i], i >= REASON_FIRST_FAILURE);
	for (enum counter i = 0; i < COUNTER_COUNT; i++)
		if (faults[i] != NULL)
			count += write_count(page, faults[i], &metrics->counters[i], true);
	if (count == 0)
		buf_truncate(&page->html, before_table);
	page_add(page, "%s</section>", count > 0 ? "</table>" : "None in the last day.");
}

/* The upper bound of the bucket in which so many of the requests are reached. */
static struct phrase
phrase_percentile(const int64_t counts[METRICS_BUCKETS + 1], int64_t total, int percent)
{
	struct phrase phrase = { PAGE_NONE };
	size_t bucket = 0;

	if (total == 0)
		return phrase;
	for (int64_t sum = counts[0]; sum * 100 < total * percent;)
		sum += counts[++bucket];

	bool is_beyond = bucket == METRICS_BUCKETS;
	double ms = (double)metrics_bucket_us[bucket - is_beyond] / 1000;
	text_format(phrase.text, sizeof(phrase.text), "%s %g %s", is_beyond ? "&gt;" : "&le;",
	    ms < 1000 ? ms : ms / 1000, ms < 1000 ? "ms" : "s");
	return phrase;
}

static void
write_times(struct page *page, const char *name, const struct tally times[METRICS_BUCKETS + 1])
{
	int64_t counts[METRICS_BUCKETS + 1], total = 0;

	for (size_t bucket = 0; bucket < COUNT(counts); bucket++)
		total += counts[bucket] = tally_day(&times[bucket]);
	page_row(page);
	page_add(page, "%s", name);
	page_cell(page, false, phrase_count(total).text);
	page_cell(page, false, phrase_percentile(counts, total, 50).text);
	page_cell(page, false, phrase_percentile(counts, total, 90).text);
	page_cell(page, false, phrase_percentile(counts, total, 99).text);
}

void
section_latency(struct page *page)
{
	static const char *const columns[] = { "", "Requests", "Median", "90%", "99%", NULL };

	page_section(page, "latency", "", "Latency", "last day");
	page_table(page, "cards", columns);
	write_times(page, "Reads", metrics->read_times);
	write_times(page, "Writes", metrics->write_times);
	page_add(page,
	    "</table><p class=dim>From a request's arrival to the start of its reply. "
	    "For a write, that includes receiving the body.</section>");
}

static void
write_queue(struct page *page, const char *name, const struct queue_summary *queue)
{
	page_row(page);
	page_add(page, "%s", name);
	page_cell(page, false, phrase_count(queue->depth).text);
	page_cell(page, queue->failing > 0, phrase_count(queue->failing).text);
	page_cell(page, false, queue->depth > 0 ? phrase_duration(queue->age).text : PAGE_NONE);
}

void
section_backlog(struct page *page, const struct summary *now)
{
	static const char *const columns[] = { "", "Queued", "Failing", "Oldest", NULL };

	page_section(page, "s3", "", "S3 backlog", settings.s3_bucket ?: "");
	if (settings.s3_bucket != NULL) {
		page_table(page, "", columns);
		write_queue(page, "To upload", &now->uploads);
		write_queue(page, "To hydrate", &now->downloads);
		page_add(page, "</table>");
	} else {
		page_add(page, "There is no bucket, so what is evicted is gone.");
	}
	if (now->projects.cleans_pending > 0)
		page_add(page, "<p>Cleaned projects whose remains are still to be removed: %s.",
		    phrase_count(now->projects.cleans_pending).text);
	page_add(page, "</section>");
}

void
section_jobs(struct page *page)
{
	static const char *const columns[] = { "Job", "Last run", "Runs", "Failures", NULL };

	page_section(page, "jobs", "", "Jobs", "");
	page_table(page, "", columns);
	for (const struct job_metrics *job = metrics->jobs;
	     job < metrics->jobs + metrics_job_count(); job++) {
		bool has_failed = job->last_success != job->last_run;

		page_row(page);
		page_add(page, "%s", job->name);
		page_cell(
		    page, has_failed || warnings_job_is_overdue(job), has_failed ? "failed " : "");
		if (job->runs > 0)
			page_add(
			    page, "%s ago", phrase_duration(clock_wall() - job->last_run).text);
		else
			page_add(page, "never");
		page_cell(page, false, phrase_count(job->runs).text);
		page_cell(page, false, phrase_count(job->failures).text);
	}
	page_add(page, "</table></section>");
}
