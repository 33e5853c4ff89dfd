/*
 * Assets of the Remote Asset API: a name for a blob or a directory. The name is a URI with exactly
 * its qualifiers. Each is a small artifact under the SHA-256 of that name, so it goes to S3, is
 * evicted and is cleaned like any other, and no URI or qualifier is kept.
 */
#ifndef LARDER_ASSET_H
#define LARDER_ASSET_H

#include "reapi/blob.h"

#define ASSET_URI_MAX (4 * KiB)

/* The fields of an Asset, and of a PushRequest, that reapi.proto has in comments. */
#define ASSET_BLOBS 6
#define ASSET_DIRECTORIES 7

/* Which assets a request is about. */
struct asset_query {
	const struct project *project;
	const char *writer;
	bool is_directory;
	struct sha256 qualifiers;
};

/* Checks the URIs and the qualifiers, which have these field numbers. On false, it has refused. */
bool asset_require(
    struct asset_query *query, struct call *call, uint32_t uris, uint32_t qualifiers);

/* Qualifiers that hold a download's headers, and so credentials, are no part of a name. */
bool asset_is_header(const char *qualifier);

/* Finds one that was pushed since `oldest`, has not expired, and has all its blobs. */
bool asset_find(struct blob *blob, const struct asset_query *query, const char *uri, int64_t oldest,
    enum tier *tier);

/* Writes the start of an Asset. Its references may follow. */
void asset_pack(struct spool *to, const struct blob *blob, int64_t expires_at);
enum result asset_store(const struct asset_query *query, const char *uri, struct spool *packed);

#endif
