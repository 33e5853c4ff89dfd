/*
 * Cleaning a project. The request is one short transaction, after which the project misses: its
 * folder is moved to the trash, and a new generation voids its rows and hides its objects in S3.
 * Removing all that comes later. No clock decides what is old, so none can get it wrong. The other
 * nodes hear of it as a removal of the project's folder.
 */
#ifndef LARDER_CLEAN_H
#define LARDER_CLEAN_H

#include "result.h"
#include "store/disk/key.h"

enum result clean_request(const struct project *project, const char *made_by);
bool clean_is_pending(void);
bool clean_has_happened(const struct project *project);

/* Removes what all requests so far have left. */
enum result clean_finish(progress_fn *go_on);

/* The same for one project, whatever becomes of the others. */
enum result clean_finish_project(const struct project *project, progress_fn *go_on);

#endif
