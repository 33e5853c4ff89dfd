#include "store/space/refusals.h"

#include "log.h"
#include "node.h"

#define RECENT HOURS

static const struct refusals texts[SHORTAGE_COUNT] = {
	[SHORTAGE_NOT_IN_S3] = { "not_in_s3", "the disk is full of what is not in S3 yet",
	    "Is the worker running, and S3 taking uploads?" },
	[SHORTAGE_OTHER_DATA] = { "other_data",
	    "the disk is full of other data, or of files that are not adopted yet",
	    "Free some, or run the orphans job." },
	[SHORTAGE_IN_FLIGHT] = { "in_flight",
	    "uploads in flight would take more than half of the cache",
	    "The cache is too small for such artifacts." },
	[SHORTAGE_UNREMOVABLE] = { "unremovable",
	    "the disk is full, and its files cannot be removed", "The log names them." },
	[SHORTAGE_FILE_SYSTEM] = { "file_system",
	    "the file system refuses to store more, and eviction does not help",
	    "Check its quota and its snapshots." },
	[SHORTAGE_DATA_DIR] = { "data_dir", "the file system of DATA_DIR is full",
	    "Free some of it." },
	[SHORTAGE_QUOTA] = { "quota",
	    "a project's quota is smaller than the artifact, or full of what is not in S3 yet",
	    "The log names the project." },
};

static struct record {
	metric total, recent, last_at;
} * records;

static _Thread_local enum shortage noted = SHORTAGE_FILE_SYSTEM;

void
refusals_start(void)
{
	records = region_map("refusals", SHORTAGE_COUNT * sizeof(*records), 1, NULL);
}

enum result
refusals_note(enum shortage shortage)
{
	noted = shortage;
	return R_FULL;
}

enum result
refusals_count(enum result result)
{
	struct record *record = &records[noted];

	if (result != R_FULL)
		return result;
	log_error("no room: %s", texts[noted].cause);
	if (clock_wall() - atomic_exchange(&record->last_at, clock_wall()) > RECENT)
		record->recent = 0;
	metric_add(&record->recent, 1);
	metric_add(&record->total, 1);
	return R_FULL;
}

struct refusals
refusals_of(enum shortage shortage)
{
	struct refusals refusals = texts[shortage];

	refusals.total = records[shortage].total;
	refusals.last_at = records[shortage].last_at;
	refusals.recent = clock_wall() - refusals.last_at <= RECENT ? records[shortage].recent : 0;
	return refusals;
}
