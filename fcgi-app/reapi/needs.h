/*
 * Whether all the blobs that an action result or an asset needs can be served. They are gathered,
 * so that S3 is asked about many at once, and those that are found are renewed.
 */
#ifndef LARDER_NEEDS_H
#define LARDER_NEEDS_H

#include "reapi/blob.h"

struct needs {
	const struct project *project;
	struct probe *probes;
	int64_t deadline;
	size_t count, room;
	bool is_met; /* so far; once it is false, nothing more is looked up */
};

struct needs needs_begin(const struct project *project);

/* A blob; a Tree with its files; a Directory with all that is below it. */
typedef void need_fn(struct needs *needs, const struct blob *blob);
need_fn need_blob, need_tree, need_directory;

/* True if all are there. Frees what it holds. */
bool needs_end(struct needs *needs);

#endif
