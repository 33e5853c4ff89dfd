#include "store/disk/verified.h"

#include <string.h>

#include "metrics.h"
#include "node.h"

#define SETS 16384
#define WAYS 4
#define LIFE (5 * MINUTES)

/* Change times are coarse: a file that changed just now could change again and show the same. */
#define SETTLING_TIME (2 * SECONDS)

/* A mark stands for one state of one file in one period, so nothing is ever taken out. */
static metric (*marks)[WAYS];

static void
reset(void *region)
{
	memset(region, 0, SETS * sizeof(*marks));
}

void
verified_start(void)
{
	marks = region_map("verified", SETS * sizeof(*marks), 1, reset);
}

/* Each key's periods begin at a time of its own, so that they do not all end together. */
static int64_t
mark_of(const struct key *key, const struct stat *file)
{
	const uint64_t facts[] = { file->st_ino, (uint64_t)file->st_ctim.tv_sec,
		(uint64_t)file->st_ctim.tv_nsec,
		(uint64_t)((clock_steady() + key->id % LIFE) / LIFE) };
	uint64_t mark = (uint64_t)key->id;

	for (size_t i = 0; i < COUNT(facts); i++)
		mark = (mark ^ mark >> 32 ^ facts[i]) * UINT64_C(0x9e3779b97f4a7c15);
	return (int64_t)mark;
}

bool
verified_has(const struct key *key, const struct stat *file)
{
	int64_t mark = mark_of(key, file);

	for (size_t way = 0; way < WAYS; way++)
		if (marks[key->id % SETS][way] == mark)
			return true;
	return false;
}

/* The oldest of the set makes way. A race can lose a mark, which costs one more hash. */
void
verified_add(const struct key *key, const struct stat *file)
{
	metric *set = marks[key->id % SETS];

	if (clock_wall() - file->st_ctim.tv_sec * SECONDS < SETTLING_TIME)
		return;
	for (size_t way = WAYS - 1; way > 0; way--)
		set[way] = set[way - 1];
	set[0] = mark_of(key, file);
}
