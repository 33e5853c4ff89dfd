#include "store/disk/verified.h"

#include <string.h>

#include "base/digest.h"
#include "metrics.h"
#include "node.h"

#define SETS 32768
#define WAYS 8
#define LIFE (5 * MINUTES)

/* Change times are coarse: a file that changed just now could change again and show the same. */
#define SETTLING_TIME (2 * SECONDS)

/* A fingerprint is of one state of one file in one period, so none need ever be removed. */
static metric (*slots)[WAYS];

static void
reset(void *region)
{
	memset(region, 0, SETS * sizeof(*slots));
}

void
verified_start(void)
{
	slots = region_map("verified", SETS * sizeof(*slots), 1, reset);
}

/* Each key's periods begin at a time of its own, so that they do not all end together. */
static int64_t
fingerprint(const struct key *key, const struct stat *file, enum check check)
{
	const int64_t facts[] = { (int64_t)file->st_ino, file->st_ctim.tv_sec,
		file->st_ctim.tv_nsec, (clock_steady() + key->id % LIFE) / LIFE, check };

	return fingerprint_of(key->id, facts, COUNT(facts));
}

bool
verified_has(const struct key *key, const struct stat *file, enum check check)
{
	int64_t wanted = fingerprint(key, file, check);

	for (size_t way = 0; way < WAYS; way++)
		if (slots[key->id % SETS][way] == wanted)
			return true;
	return false;
}

/* Replaces the oldest of the set. A race can lose a fingerprint, which costs one more hash. */
void
verified_add(const struct key *key, const struct stat *file, enum check check)
{
	metric *set = slots[key->id % SETS];

	if (clock_wall() - file->st_ctim.tv_sec * SECONDS < SETTLING_TIME)
		return;
	for (size_t way = WAYS - 1; way > 0; way--)
		set[way] = set[way - 1];
	set[0] = fingerprint(key, file, check);
}
