/* Blobs: artifacts that are named by the SHA-256 and the size of their bytes. */
#ifndef LARDER_BLOB_H
#define LARDER_BLOB_H

#include "reapi/grpc.h"
#include "store/objects/artifact.h"

#define DIGEST_SHA256 1
#define COMPRESSOR_ZSTD 1

/* False for NULL too. */
bool blob_from_digest(struct blob *blob, const Pb__Digest *digest);

/* The same for a packed Digest. */
bool blob_unpack(struct blob *blob, struct span digest);

/* On false, the call has been refused. The function may be left unset. */
bool blob_require_sha256(struct call *call, int32_t digest_function);
void blob_refuse_digest(struct call *call);

void blob_key(struct key *key, const struct project *project, const struct blob *blob);

bool blob_is_on_disk(const struct project *project, const struct blob *blob);

/* artifact_find, for just these bytes. `key` is filled in, and must last as long as `artifact`. */
enum result blob_find(struct artifact *artifact, struct key *key, const struct project *project,
    const struct blob *blob);

/* Appends the bytes of an open blob. After some, it may give R_MISSING, or R_BUSY if S3 fails. */
enum result blob_append(struct spool *to, struct artifact *artifact, const struct blob *blob);

/* Finds a blob and appends it. With `is_local`, S3 is not asked. */
enum result blob_load(struct spool *to, const struct project *project, const struct blob *blob,
    bool is_local, enum tier *tier);

#endif
