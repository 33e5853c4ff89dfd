#include "series.h"

#include <string.h>

#include "base/text.h"
#include "node.h"

#define OTHER "other"

/*
 * Open addressing. A slot may change hands but never becomes free, so a search can end at the first
 * free one. The hashes are apart from the series, whose pages stay untouched until they are used.
 */
static struct table {
	_Atomic uint32_t hashes[SERIES_MAX]; /* 0 for a free slot */
	atomic_bool is_full;                 /* and none can be idle before the next hour */
	struct series slots[SERIES_MAX + 1]; /* the last is "other" */
} * table;

static void
name_other(void *region)
{
	struct series *other = &((struct table *)region)->slots[SERIES_MAX];

	text_copy(other->project.name, sizeof(other->project.name), OTHER);
	text_copy(other->protocol, sizeof(other->protocol), OTHER);
}

void
series_open(void)
{
	table = region_map("series", sizeof(*table), 1, name_other);
}

struct series *
series_other(void)
{
	return &table->slots[SERIES_MAX];
}

/* FNV-1a. Never 0. */
static uint32_t
hash_of(const struct project *project, const char *protocol)
{
	uint32_t hash = 2166136261;

	for (const char *at = project->name; *at != '\0'; at++)
		hash = (hash ^ (unsigned char)*at) * 16777619;
	for (const char *at = protocol; *at != '\0'; at++)
		hash = (hash ^ (unsigned char)*at) * 16777619;
	return hash ?: 1;
}

struct series *
series_find(const struct project *project, const char *protocol)
{
	uint32_t hash = hash_of(project, protocol);

	for (size_t probe = 0; probe < SERIES_MAX; probe++) {
		size_t slot = (hash + probe) % SERIES_MAX;
		uint32_t found = table->hashes[slot];
		struct series *series = &table->slots[slot];

		if (found == 0)
			break;
		if (found == hash && text_equal(series->project.name, project->name) &&
		    text_equal(series->protocol, protocol))
			return series;
	}
	return NULL;
}

/* One that has never counted anything has only just been claimed. */
static bool
is_idle(const struct series *series)
{
	bool has_counted = false;

	for (const struct tally *tally = series->figures; tally < series->figures + FIGURE_COUNT;
	     tally++) {
		if (tally_day(tally) > 0)
			return false;
		has_counted |= tally->total > 0;
	}
	return has_counted;
}

/* The first free slot from the hash on, or else an idle one; SERIES_MAX if there is neither. */
static size_t
choose_slot(uint32_t hash)
{
	size_t slot;

	for (size_t probe = 0; probe < SERIES_MAX; probe++)
		if (table->hashes[slot = (hash + probe) % SERIES_MAX] == 0)
			return slot;
	for (slot = 0; slot < SERIES_MAX && !is_idle(&table->slots[slot]); slot++)
		continue;
	return slot;
}

/* With the lock held. */
static struct series *
add(const struct project *project, const char *protocol)
{
	uint32_t hash = hash_of(project, protocol);
	size_t slot = choose_slot(hash);
	struct series *series = &table->slots[slot];

	if (slot == SERIES_MAX) {
		table->is_full = true;
		return series;
	}
	memset(series, 0, sizeof(*series));
	text_copy(series->project.name, sizeof(series->project.name), project->name);
	text_copy(series->protocol, sizeof(series->protocol), protocol);
	table->hashes[slot] = hash;
	return series;
}

struct series *
series_claim(const struct project *project, const char *protocol)
{
	struct series *series = series_find(project, protocol);

	if (series == NULL && !table->is_full) {
		int lock = lock_take("series", LOCK_EXCLUSIVE);

		if (lock != -1)
			series = series_find(project, protocol) ?: add(project, protocol);
		lock_release(lock);
	}
	return series ?: series_other();
}

struct series *
series_next(const struct series *after, const struct project *project)
{
	size_t slot = after != NULL ? (size_t)(after - table->slots) + 1 : 0;

	for (; slot < SERIES_MAX; slot++)
		if (table->hashes[slot] != 0 &&
		    (project == NULL || text_equal(table->slots[slot].project.name, project->name)))
			return &table->slots[slot];
	return slot == SERIES_MAX && project == NULL ? series_other() : NULL;
}

void
series_roll(int64_t hours)
{
	int lock = lock_take("series", LOCK_EXCLUSIVE);

	for (struct series *series = NULL; (series = series_next(series, NULL)) != NULL;)
		tally_roll(series->figures, FIGURE_COUNT, hours);
	table->is_full = false;
	lock_release(lock);
}

int64_t
series_day(const struct project *project, enum figure figure)
{
	int64_t sum = 0;

	for (struct series *series = NULL; (series = series_next(series, project)) != NULL;)
		sum += tally_day(&series->figures[figure]);
	return sum;
}
