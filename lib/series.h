/*
 * The counters of each project, in shared memory: a series for each protocol that it uses.
 *
 * There are SERIES_MAX slots. When all are taken, a new series replaces one that has counted
 * nothing for a day. If there is none, it is counted in the one series named "other".
 */
#ifndef LARDER_SERIES_H
#define LARDER_SERIES_H

#include "store/disk/key.h"
#include "tally.h"

#define SERIES_MAX 512
#define METRICS_NAME_SIZE 16

enum figure {
	FIGURE_HITS,
	FIGURE_MISSES,
	FIGURE_SENT,
	FIGURE_RECEIVED,
	FIGURE_REFUSED, /* requests, for something that the client did */
	FIGURE_FAILED,  /* requests, for a fault of the cache */

	/* What the project's quota has evicted, and for how many seconds that had been unused. */
	FIGURE_EVICTED,
	FIGURE_UNUSED,
	FIGURE_COUNT
};

struct series {
	struct project project;
	char protocol[METRICS_NAME_SIZE];
	struct tally figures[FIGURE_COUNT];
};

void series_open(void);
void series_roll(int64_t hours);

/* NULL if there is none. Takes no lock. */
struct series *series_find(const struct project *project, const char *protocol);

/* Finds the series, or makes it. Never NULL. */
struct series *series_claim(const struct project *project, const char *protocol);

struct series *series_other(void);

/*
 * Steps through the series of a project; or, for NULL, through all of them and lastly "other".
 * `after` is NULL for the first.
 */
struct series *series_next(const struct series *after, const struct project *project);

/* The sum of one figure over those series, in the last day. */
int64_t series_day(const struct project *project, enum figure figure);

#endif
