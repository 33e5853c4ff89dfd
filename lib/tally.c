#include "tally.h"

static int64_t
total_at(const struct tally *tally, int64_t hour)
{
	return hour < HISTORY_STEPS ? tally->at_hour[hour] : tally->total;
}

void
tally_roll(struct tally *tallies, size_t count, int64_t hours)
{
	for (struct tally *tally = tallies; tally < tallies + count; tally++)
		for (int64_t hour = 0; hour < HISTORY_STEPS; hour++)
			tally->at_hour[hour] = total_at(tally, hour + hours);
}

/* A roll that is under way can make the difference negative for a moment. */
int64_t
tally_hour(const struct tally *tally, size_t hour)
{
	return max64(total_at(tally, (int64_t)hour + 1) - tally->at_hour[hour], 0);
}

int64_t
tally_day(const struct tally *tally)
{
	return max64(tally->total - tally->at_hour[0], 0);
}
