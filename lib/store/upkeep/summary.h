/* The state of the store at one moment, for /metrics, /status and larderctl. */
#ifndef LARDER_SUMMARY_H
#define LARDER_SUMMARY_H

#include "store/index/projects.h"
#include "store/index/transfers.h"
#include "store/space/refusals.h"
#include "store/space/space.h"

#define SUMMARY_PROJECTS 10

struct summary {
	struct space space;
	struct projects_summary projects;
	struct queue_summary uploads, downloads;
	int64_t multipart_sessions, database_bytes[DB_COUNT];
	struct project_summary largest[SUMMARY_PROJECTS];
	int64_t quotas[SUMMARY_PROJECTS];
	size_t largest_count;

	struct refusals refusals[SHORTAGE_COUNT];
};

enum result summary_take(struct summary *summary);

/* After a fault, which is logged, these find nothing. */
struct project_summary summary_of_project(const struct project *project);
size_t summary_largest(struct project_summary *largest, size_t room);

/* In bytes; 0 for none. */
int64_t summary_quota(const struct project *project);

/* Calls `say` with a few sentences on each thing that has lately made uploads fail, or will. */
void summary_problems(
    const struct summary *summary, void (*say)(void *arg, const char *text), void *arg);

#endif
