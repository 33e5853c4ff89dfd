/* Matching the disk with the index, and removing what uploads left behind. */
#include "job.h"

#include <inttypes.h>

#include "log.h"
#include "settings/settings.h"
#include "store/index/index.h"
#include "store/objects/multipart.h"
#include "store/upkeep/scan.h"

static bool
go_on(const struct scan *scan)
{
	return !job_should_stop();
}

static enum result
run(struct job *job)
{
	struct scan scan = { .go_on = go_on };
	int64_t leftovers = temp_sweep();

	enum result result = multipart_sweep(&leftovers);
	if (result == R_DONE)
		result = index_follow_buckets();
	if (result == R_DONE)
		result = scan_files(&scan);
	if (result == R_DONE)
		result = scan_rows(&scan);

	int64_t changes = scan.adopted + scan.deleted + scan.mended + leftovers;
	metric_add(&job->metrics->items, changes);
	metric_add(&job->metrics->bytes, scan.deleted_bytes);
	if (changes > 0)
		log_info("adopted %" PRId64 " artifacts, deleted %" PRId64 " orphans and %" PRId64
		         " leftovers of uploads, mended %" PRId64 " rows",
		    scan.adopted, scan.deleted, leftovers, scan.mended);
	return result;
}

struct job orphans_job = { "orphans", run, &settings.orphan_scan_interval, scan_is_unfinished,
	.is_costly = true };
