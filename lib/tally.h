/* A counter in shared memory that also remembers its last day, hour by hour. */
#ifndef LARDER_TALLY_H
#define LARDER_TALLY_H

#include "base/base.h"

#include <stdatomic.h>

/* The last day is the present hour of the clock and the 23 before it. */
#define HISTORY_STEPS 24

typedef _Atomic int64_t metric;

struct tally {
	metric total;
	metric at_hour[HISTORY_STEPS]; /* the total when each hour began, oldest first */
};

static inline void
metric_add(metric *to, int64_t amount)
{
	atomic_fetch_add_explicit(to, amount, memory_order_relaxed);
}

static inline void
tally_add(struct tally *tally, int64_t amount)
{
	metric_add(&tally->total, amount);
}

/* Notes that so many new hours have begun. Only one process at a time may call it. */
void tally_roll(struct tally *tallies, size_t count, int64_t hours);

/* What was added in one hour, of which 0 is the oldest; and in all of them. */
int64_t tally_hour(const struct tally *tally, size_t hour);
int64_t tally_day(const struct tally *tally);

#endif
