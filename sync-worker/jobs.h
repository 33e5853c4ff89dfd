/* The worker's jobs, in an order in which one run of each leaves nothing but renewals. */
#ifndef LARDER_JOBS_H
#define LARDER_JOBS_H

#include "job.h"

enum { CLEAN, ORPHANS, UPLOAD, HYDRATE, EVICT, KV_EVICT, MAINTAIN, JOB_COUNT };

extern struct job jobs[JOB_COUNT];

#endif
