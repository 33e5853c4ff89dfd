/* The state of the store at one moment, for /metrics, /status and larderctl. */
#ifndef LARDER_SUMMARY_H
#define LARDER_SUMMARY_H

#include "store/index/queue.h"
#include "store/space/space.h"

#define SUMMARY_PROJECTS 10

struct summary {
	struct space space;
	int64_t artifacts, artifact_bytes, projects, cleans_pending, multipart_sessions;
	int64_t database_bytes[DB_COUNT];
	struct queue_summary pushes, pulls;

	struct project_summary {
		struct project project;
		int64_t artifacts, disk_bytes;
	} largest[SUMMARY_PROJECTS];
	size_t largest_count;
};

enum result summary_take(struct summary *summary);

#endif
