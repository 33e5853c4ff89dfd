#include "metrics.h"

#include <string.h>

#include "base/text.h"
#include "log.h"
#include "node.h"

struct metrics *metrics;

const int64_t metrics_bucket_us[METRICS_BUCKETS] = { 100, 250, 1000, 2500, 10000, 25000, 100000,
	250000, 1000000, 2500000, 10000000, 60000000 };

void
metrics_open(void)
{
	metrics = region_map("metrics", sizeof(*metrics), 1, NULL);
	series_open();
	metrics_sample();
}

/* Both kinds of slot start with their name. */
static void *
claim(void *slots, size_t count, size_t size, const char *name)
{
	int lock = lock_take("metrics", LOCK_EXCLUSIVE);
	char *slot = slots;

	for (; count > 0 && *slot != '\0' && !text_equal(slot, name); count--)
		slot += size;
	if (count == 0 || !text_copy(slot, METRICS_NAME_SIZE, name))
		log_fatal("there is no room for the metrics of %s", name);
	lock_release(lock);
	return slot;
}

struct protocol_metrics *
metrics_protocol(const char *name)
{
	return claim(metrics->protocols, METRICS_PROTOCOLS, sizeof(metrics->protocols[0]), name);
}

struct job_metrics *
metrics_job(const char *name)
{
	return claim(metrics->jobs, METRICS_JOBS, sizeof(metrics->jobs[0]), name);
}

size_t
metrics_protocol_count(void)
{
	size_t count = 0;

	while (count < METRICS_PROTOCOLS && metrics->protocols[count].name[0] != '\0')
		count++;
	return count;
}

size_t
metrics_job_count(void)
{
	size_t count = 0;

	while (count < METRICS_JOBS && metrics->jobs[count].name[0] != '\0')
		count++;
	return count;
}

size_t
metrics_bucket_of(int64_t us)
{
	size_t bucket = 0;

	while (bucket < METRICS_BUCKETS && us > metrics_bucket_us[bucket])
		bucket++;
	return bucket;
}

struct traffic
metrics_traffic(const struct protocol_metrics *protocol)
{
	return (struct traffic){ protocol->hits[TIER_DISK] + protocol->hits[TIER_S3],
		protocol->misses, protocol->bytes_sent, protocol->bytes_received };
}

static void
roll(int64_t hours)
{
	tally_roll(metrics->counters, COUNT(metrics->counters), hours);
	tally_roll(metrics->unserved, COUNT(metrics->unserved), hours);
	tally_roll(metrics->read_times, COUNT(metrics->read_times), hours);
	tally_roll(metrics->write_times, COUNT(metrics->write_times), hours);
	tally_roll(&metrics->evicted, 1, hours);
	tally_roll(&metrics->evicted_unused, 1, hours);
	series_roll(hours);
}

/* If the clock was set back, the present hour just goes on. */
void
metrics_sample(void)
{
	int lock = lock_take("metrics", LOCK_EXCLUSIVE);
	int64_t hour = clock_wall() / HOURS;

	if (lock == -1)
		return;
	if (hour > metrics->hour)
		roll(hour - metrics->hour);
	metrics->hour = hour;
	lock_release(lock);
}

static void
add_hour(struct traffic *to, const struct series *series, size_t hour)
{
	to->hits += tally_hour(&series->figures[FIGURE_HITS], hour);
	to->misses += tally_hour(&series->figures[FIGURE_MISSES], hour);
	to->bytes_sent += tally_hour(&series->figures[FIGURE_SENT], hour);
	to->bytes_received += tally_hour(&series->figures[FIGURE_RECEIVED], hour);
}

struct traffic
metrics_history_of(const struct project *project, struct traffic steps[HISTORY_STEPS])
{
	struct traffic sum = { 0 };

	metrics_sample();
	memset(steps, 0, HISTORY_STEPS * sizeof(*steps));
	for (struct series *series = NULL; (series = series_next(series, project)) != NULL;)
		for (size_t hour = 0; hour < HISTORY_STEPS; hour++) {
			add_hour(&steps[hour], series, hour);
			add_hour(&sum, series, hour);
		}
	return sum;
}

struct traffic
metrics_history(struct traffic steps[HISTORY_STEPS])
{
	return metrics_history_of(NULL, steps);
}

double
traffic_hit_rate(struct traffic traffic)
{
	int64_t lookups = traffic.hits + traffic.misses;

	return lookups > 0 ? 100.0 * (double)traffic.hits / (double)lookups : -1;
}
