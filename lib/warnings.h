/*
 * What an operator should know about a node that may well look healthy: a service that is not
 * running or has outdated settings, a job that is overdue, a front server that cannot send files,
 * a node that is behind the others, and slips in the settings. The store's own troubles are in
 * summary_problems.
 */
#ifndef LARDER_WARNINGS_H
#define LARDER_WARNINGS_H

#include "base/buf.h"
#include "metrics.h"

/* Marks a reply that the front server should have sent from the file, and could not. */
#define UNSENT_HEADER "X-Larder-Slow"

/* Calls `say` with a few sentences on each. It reads some small files, and needs store_open. */
void warnings_list(void (*say)(void *arg, const char *text), void *arg);

/* Neither the daemon nor cron would have left it this long. */
bool warnings_job_is_overdue(const struct job_metrics *job);

/* The front server could not send a file, for this reason. It is logged, and listed for an hour. */
void warnings_note_unsent(const char *cause);
void warnings_forget_unsent(void);

/* Appends that reason, and returns when it was noted; 0 if there is none. */
int64_t warnings_unsent(struct buf *cause);

#endif
