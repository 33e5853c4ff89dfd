#include "store/disk/present.h"

#include "base/digest.h"
#include "metrics.h"
#include "node.h"

#define SETS 32768
#define WAYS 8

/*
 * A fingerprint takes in the table's version and its set's, so raising one voids it where it is.
 * The versions lie together, since every upload writes one, and a page that the kernel has written
 * back costs a fault to write again.
 */
static struct table {
	metric sets[SETS][WAYS];
	_Atomic uint32_t set_versions[SETS];
	metric version;
} * table;

static void
reset(void *region)
{
	((struct table *)region)->version = random_id() / 2;
}

void
present_start(void)
{
	table = region_map("present", sizeof(*table), 1, reset);
}

/*
 * Each key's periods begin at a time of its own, so that they do not all end together. The size is
 * the client's to choose: it comes last, and the table's version is secret, so that no size can
 * make one project's key stand for another's.
 */
struct question
present_question(int64_t id, int64_t size, int64_t steady_now)
{
	const int64_t facts[] = { table->version, table->set_versions[id % SETS],
		(steady_now + id % PRESENT_LIFE) / PRESENT_LIFE, size };

	return (struct question){ id, fingerprint_of(id, facts, COUNT(facts)) };
}

bool
present_has(struct question question)
{
	const metric *ways = table->sets[question.id % SETS];

	for (size_t way = 0; way < WAYS; way++)
		if (ways[way] == question.fingerprint)
			return true;
	return false;
}

/* Replaces the oldest of the set. A race can lose a fingerprint, which costs one more look. */
void
present_add(struct question question)
{
	metric *ways = table->sets[question.id % SETS];

	for (size_t way = WAYS - 1; way > 0; way--)
		atomic_store_explicit(&ways[way], ways[way - 1], memory_order_relaxed);
	ways[0] = question.fingerprint;
}

void
present_void(int64_t id)
{
	table->set_versions[id % SETS]++;
}

void
present_void_all(void)
{
	table->version++;
}
