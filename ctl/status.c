/* larderctl status: the node at a glance, for a person or as JSON. */
#include "ctl.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/json.h"
#include "base/text.h"
#include "log.h"
#include "metrics.h"
#include "service.h"
#include "settings/settings.h"
#include "store/upkeep/summary.h"
#include "warnings.h"

static void
print_traffic(const char *name, struct traffic traffic)
{
	char rate[16] = "-";

	if (traffic_hit_rate(traffic) >= 0)
		text_format(rate, sizeof(rate), "%.1f%%", traffic_hit_rate(traffic));
	printf("  %-12s %8s %11" PRId64 " %11" PRId64 " %11s %11s\n", name, rate, traffic.hits,
	    traffic.misses, phrase_size(traffic.bytes_sent).text,
	    phrase_size(traffic.bytes_received).text);
}

static void
print_queue(const char *name, const struct queue_summary *queue)
{
	printf("  %-12s %" PRId64 " queued", name, queue->depth);
	if (queue->depth > 0)
		printf(", the oldest for %s; %" PRId64 " postponed after a failure",
		    phrase_duration(queue->age).text, queue->failing);
	putchar('\n');
}

static void
print_job(const struct job_metrics *job)
{
	printf("  %-12s ", job->name);
	if (job->runs == 0)
		fputs("has not run", stdout);
	else
		printf("%s %s ago; %" PRId64 " runs, %" PRId64 " failed",
		    job->last_success == job->last_run ? "ran" : "FAILED",
		    phrase_duration(clock_wall() - job->last_run).text, (int64_t)job->runs,
		    (int64_t)job->failures);
	puts(warnings_job_is_overdue(job) ? "; OVERDUE" : "");
}

static void
print_service(enum service service)
{
	struct service_state state = service_examine(service);
	int64_t cron_run = service == SERVICE_WORKER ? service_last_cron_run() : 0;

	printf("  %-14s %s", service_name(service), state.is_running ? "running" : "not running");
	if (state.started_at != 0)
		printf(" for %s, with the settings of %s",
		    phrase_duration(max64(clock_wall() - state.started_at, 0)).text,
		    buf_text(&state.settings_path));
	else if (!state.is_running && cron_run != 0)
		printf("; last run with --once %s ago",
		    phrase_duration(max64(clock_wall() - cron_run, 0)).text);
	putchar('\n');
	service_state_free(&state);
}

static void
print_labelled(void *label, const char *text)
{
	printf("%s: %s\n\n", (const char *)label, text);
}

static void
print_text(const struct summary *now, struct traffic day)
{
	const struct gauge *space = &now->space.bytes, *inodes = &now->space.inodes;

	summary_problems(now, print_labelled, (void *)"PROBLEM");
	warnings_list(print_labelled, (void *)"WARNING");
	puts("Services");
	for (enum service service = 0; service < SERVICE_COUNT; service++)
		print_service(service);

	printf("\nDisk\n  %s of %s used (%.0f%%); eviction runs from %s down to %s\n",
	    phrase_size(space->used).text, phrase_size(space->capacity).text,
	    100.0 * (double)space->used / (double)space->capacity, phrase_size(space->high).text,
	    phrase_size(space->target).text);
	printf("  %" PRId64 " artifacts take %s; key-value entries take %s\n",
	    now->projects.artifacts, phrase_size(now->projects.artifact_bytes).text,
	    phrase_size(now->database_bytes[DB_KEY_VALUE]).text);
	if (inodes->used > inodes->capacity / 100)
		printf("  %" PRId64 " of %" PRId64 " inodes used (%.0f%%)\n", inodes->used,
		    inodes->capacity, 100.0 * (double)inodes->used / (double)inodes->capacity);

	printf("\n%-14s %8s %11s %11s %11s %11s\n", "Traffic", "hit rate", "hits", "misses", "sent",
	    "received");
	print_traffic("last day", day);
	for (size_t i = 0; i < metrics_protocol_count(); i++) {
		struct traffic traffic = metrics_traffic(&metrics->protocols[i]);

		if (traffic.hits + traffic.misses + traffic.bytes_received > 0)
			print_traffic(metrics->protocols[i].name, traffic);
	}

	printf("\nLargest projects, of %" PRId64 "\n", now->projects.count);
	for (size_t i = 0; i < now->largest_count; i++) {
		const struct project_summary *each = &now->largest[i];

		printf("  %10s %10" PRId64 " artifacts  %s", phrase_size(each->disk_bytes).text,
		    each->artifacts, each->project.name);
		if (now->quotas[i] > 0)
			printf(" (quota %s)", phrase_size(now->quotas[i]).text);
		putchar('\n');
	}

	printf("\nS3: %s\n", settings.s3_bucket != NULL ? settings.s3_bucket : "no bucket");
	print_queue("upload", &now->uploads);
	print_queue("hydrate", &now->downloads);

	puts("\nJobs");
	for (size_t i = 0; i < metrics_job_count(); i++)
		print_job(&metrics->jobs[i]);
}

static json_object *
add_object(json_object *to, const char *name)
{
	return json_set(to, name, json_object_new_object());
}

static void
fill_traffic(json_object *object, struct traffic traffic)
{
	double rate = traffic_hit_rate(traffic);

	json_set_number(object, "hits", traffic.hits);
	json_set_number(object, "misses", traffic.misses);
	json_object_object_add(
	    object, "hit_rate", rate >= 0 ? json_object_new_double(rate / 100) : NULL);
	json_set_number(object, "sent_bytes", traffic.bytes_sent);
	json_set_number(object, "received_bytes", traffic.bytes_received);
}

static void
fill_queue(json_object *object, const struct queue_summary *queue)
{
	json_set_number(object, "depth", queue->depth);
	json_set_number(object, "postponed", queue->failing);
	json_set_number(object, "age_seconds", queue->age / SECONDS);
}

static void
fill_disk(json_object *object, const struct summary *now)
{
	json_set_number(object, "capacity_bytes", now->space.bytes.capacity);
	json_set_number(object, "used_bytes", now->space.bytes.used);
	json_set_number(object, "high_watermark_bytes", now->space.bytes.high);
	json_set_number(object, "target_bytes", now->space.bytes.target);
	json_set(object, "crowded",
	    json_object_new_boolean(now->space.bytes.is_crowded || now->space.inodes.is_crowded));
	json_set_number(object, "capacity_inodes", now->space.inodes.capacity);
	json_set_number(object, "used_inodes", now->space.inodes.used);
	json_set_number(object, "artifacts", now->projects.artifacts);
	json_set_number(object, "artifact_bytes", now->projects.artifact_bytes);
	json_set_number(object, "key_value_bytes", now->database_bytes[DB_KEY_VALUE]);
}

static void
fill_job(json_object *object, const struct job_metrics *job)
{
	json_set_number(object, "runs", job->runs);
	json_set_number(object, "failures", job->failures);
	json_set_number(object, "last_run", job->last_run / SECONDS);
	json_set_number(object, "last_success", job->last_success / SECONDS);
	json_set(object, "overdue", json_object_new_boolean(warnings_job_is_overdue(job)));
}

static void
fill_service(json_object *object, enum service service)
{
	struct service_state state = service_examine(service);

	json_set(object, "running", json_object_new_boolean(state.is_running));
	if (state.started_at != 0) {
		json_set_number(object, "started_at", state.started_at / SECONDS);
		json_set_text(object, "settings_file", buf_text(&state.settings_path));
		json_set(
		    object, "settings_changed", json_object_new_boolean(state.changed.size > 0));
	}
	service_state_free(&state);
}

static void
add_text(void *list, const char *text)
{
	json_append(list, json_object_new_string(text));
}

static void
print_json(const struct summary *now, struct traffic day)
{
	json_object *top = json_object_new_object(), *section;
	struct buf text = { 0 };

	json_set_text(top, "version", PACKAGE_VERSION);
	summary_problems(now, add_text, json_set(top, "problems", json_object_new_array()));
	warnings_list(add_text, json_set(top, "warnings", json_object_new_array()));

	section = add_object(top, "services");
	for (enum service service = 0; service < SERVICE_COUNT; service++)
		fill_service(add_object(section, service_name(service)), service);

	fill_disk(add_object(top, "disk"), now);
	fill_traffic(add_object(top, "last_day"), day);

	section = add_object(top, "protocols");
	for (size_t i = 0; i < metrics_protocol_count(); i++)
		fill_traffic(add_object(section, metrics->protocols[i].name),
		    metrics_traffic(&metrics->protocols[i]));

	section = json_set(top, "largest_projects", json_object_new_array());
	for (const struct project_summary *each = now->largest;
	     each < now->largest + now->largest_count; each++) {
		json_object *object = json_append(section, json_object_new_object());

		json_set_text(object, "name", each->project.name);
		json_set_number(object, "artifacts", each->artifacts);
		json_set_number(object, "bytes", each->disk_bytes);
		if (now->quotas[each - now->largest] > 0)
			json_set_number(object, "quota_bytes", now->quotas[each - now->largest]);
	}

	section = add_object(top, "queue");
	fill_queue(add_object(section, "upload"), &now->uploads);
	fill_queue(add_object(section, "hydrate"), &now->downloads);

	section = add_object(top, "jobs");
	for (size_t i = 0; i < metrics_job_count(); i++)
		fill_job(add_object(section, metrics->jobs[i].name), &metrics->jobs[i]);

	json_finish(&text, top);
	puts(text.data);
	buf_free(&text);
}

int
status_command(char **args)
{
	bool as_json = program_flag(args, "--json");
	struct traffic steps[HISTORY_STEPS];
	struct summary summary;

	ctl_expect_end(args);
	ctl_start();
	ctl_open_store();
	if (summary_take(&summary) != R_DONE)
		log_fatal("cannot read the index; `larderctl check` may say more");
	(as_json ? print_json : print_text)(&summary, metrics_history(steps));
	return EXIT_SUCCESS;
}
