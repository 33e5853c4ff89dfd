/*
 * The node's counters. Every process adds to the same ones, in shared memory, so they are summed
 * over the pool and the worker as they stand, and survive a restart.
 */
#ifndef LARDER_METRICS_H
#define LARDER_METRICS_H

#include "base/clock.h"
#include "series.h"

#define METRICS_PROTOCOLS 24
#define METRICS_JOBS 12
#define METRICS_STATUSES 600
#define METRICS_BUCKETS 12

enum tier { TIER_DISK, TIER_S3, TIER_COUNT };

enum counter {
	COUNT_AUTH_CACHED,
	COUNT_AUTH_TOKEN,
	COUNT_AUTH_JWT,
	COUNT_AUTH_SERVER,
	COUNT_AUTH_GRACE,
	COUNT_AUTH_THROTTLED,
	COUNT_ERROR_AUTH_SERVER,
	COUNT_ERROR_DATABASE,
	COUNT_ERROR_STORAGE,
	COUNT_ERROR_S3,
	COUNT_ERROR_DAMAGED,
	COUNT_ERROR_PROCESS,
	COUNT_DATABASE_REBUILDS,
	COUNT_TOUCHES_DROPPED,
	COUNT_EVENTS_SENT,
	COUNT_EVENTS_DROPPED,
	COUNTER_COUNT
};

/* Why a request was not served. First come refusals, and then failures of the cache. */
enum reason {
	REASON_NO_TOKEN,
	REASON_FORBIDDEN,
	REASON_NO_ROUTE,
	REASON_INVALID,
	REASON_TOO_LARGE,
	REASON_TOO_MANY,
	REASON_FIRST_FAILURE,
	REASON_NO_ROOM = REASON_FIRST_FAILURE,
	REASON_UNAVAILABLE,
	REASON_FAULT,
	REASON_COUNT
};

struct protocol_metrics {
	char name[METRICS_NAME_SIZE];
	metric hits[TIER_COUNT], misses, bytes_sent, bytes_received;
	metric durations[METRICS_BUCKETS + 1], duration_us; /* the last bucket is +Inf */
	metric statuses[METRICS_STATUSES];
};

struct job_metrics {
	char name[METRICS_NAME_SIZE];
	metric runs, failures, items, bytes;
	metric last_run, last_success, last_duration;
};

struct traffic {
	int64_t hits, misses, bytes_sent, bytes_received;
};

struct metrics {
	struct protocol_metrics protocols[METRICS_PROTOCOLS]; /* in use up to the first unnamed */
	struct job_metrics jobs[METRICS_JOBS];

	int64_t hour; /* of the clock, that the tallies were last rolled to */
	struct tally counters[COUNTER_COUNT];
	struct tally unserved[REASON_COUNT];
	struct tally read_times[METRICS_BUCKETS + 1], write_times[METRICS_BUCKETS + 1];

	/* What was evicted to free the disk, and for how many seconds that had been unused. */
	struct tally evicted, evicted_unused;
};

extern struct metrics *metrics;
extern const int64_t metrics_bucket_us[METRICS_BUCKETS];

void metrics_open(void);

static inline void
metrics_count(enum counter counter)
{
	tally_add(&metrics->counters[counter], 1);
}

/* Find the slot of this name, or claim one. For start-up. */
struct protocol_metrics *metrics_protocol(const char *name);
struct job_metrics *metrics_job(const char *name);

size_t metrics_protocol_count(void);
size_t metrics_job_count(void);
size_t metrics_bucket_of(int64_t us);

/* Rolls all tallies on to the present hour. */
void metrics_sample(void);

/* Since the counters began. */
struct traffic metrics_traffic(const struct protocol_metrics *protocol);

/* The last day's traffic by hour, oldest first: of all projects, or of one. Returns its sum. */
struct traffic metrics_history(struct traffic steps[HISTORY_STEPS]);
struct traffic metrics_history_of(
    const struct project *project, struct traffic steps[HISTORY_STEPS]);

/* In percent; negative if there was no look-up. */
double traffic_hit_rate(struct traffic traffic);

#endif
