/*
 * Downloading an asset from its origin into a project's blobs. Every request, the first and each
 * redirect, goes only to a host in ASSET_HOSTS.
 */
#ifndef LARDER_ORIGIN_H
#define LARDER_ORIGIN_H

#include "reapi/blob.h"
#include "reapi/integrity.h"

struct download {
	const struct project *project;
	const char *writer;
	struct integrity integrity;
	struct buf headers; /* lines that each end in a NUL; only for the URL's own origin */
	int64_t deadline;

	/* What went wrong outside the cache, or else the blob. */
	enum grpc_code code;
	const char *message;
	struct blob blob;
};

bool origin_is_url(const char *uri);

/* Returns a fault of the cache's own, or R_DONE with the outcome in `download`. */
enum result origin_download(struct download *download, const char *url);

#endif
