#include "metrics.h"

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

void
metrics_time_request(struct protocol_metrics *protocol, int64_t us)
{
	size_t bucket = 0;

	while (bucket < METRICS_BUCKETS && us > metrics_bucket_us[bucket])
		bucket++;
	metric_add(&protocol->durations[bucket], 1);
	metric_add(&protocol->duration_us, us);
}

static void
add_traffic(struct traffic *to, struct traffic more, int sign)
{
	to->hits += sign * more.hits;
	to->misses += sign * more.misses;
	to->bytes_sent += sign * more.bytes_sent;
	to->bytes_received += sign * more.bytes_received;
}

struct traffic
metrics_traffic(const struct protocol_metrics *protocol)
{
	return (struct traffic){ protocol->hits[TIER_DISK] + protocol->hits[TIER_S3],
		protocol->misses, protocol->bytes_sent, protocol->bytes_received };
}

void
metrics_sample(void)
{
	int lock = lock_take("metrics", LOCK_EXCLUSIVE);
	int64_t step = clock_wall() / HISTORY_STEP;
	struct history_step *now = &metrics->history[step % HISTORY_STEPS];
	struct traffic total = { 0 };

	if (lock == -1)
		return;
	for (size_t i = 0; i < metrics_protocol_count(); i++)
		add_traffic(&total, metrics_traffic(&metrics->protocols[i]), 1);
	if (now->step != step)
		*now = (struct history_step){ step };
	add_traffic(&now->traffic, total, 1);
	add_traffic(&now->traffic, metrics->sampled, -1);
	metrics->sampled = total;
	lock_release(lock);
}

struct traffic
metrics_history(struct traffic steps[HISTORY_STEPS])
{
	int64_t step = max64(clock_wall() / HISTORY_STEP - (HISTORY_STEPS - 1), 0);
	struct traffic sum = { 0 };

	metrics_sample();
	for (size_t i = 0; i < HISTORY_STEPS; i++, step++) {
		const struct history_step *kept = &metrics->history[step % HISTORY_STEPS];

		steps[i] = kept->step == step ? kept->traffic : (struct traffic){ 0 };
		add_traffic(&sum, steps[i], 1);
	}
	return sum;
}

double
traffic_hit_rate(struct traffic traffic)
{
	int64_t lookups = traffic.hits + traffic.misses;

	return lookups > 0 ? 100.0 * (double)traffic.hits / (double)lookups : -1;
}
