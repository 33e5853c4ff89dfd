#include "reapi/blob.h"

#include "protocols/protocols.h"

bool
blob_from_digest(struct blob *blob, const Pb__Digest *digest)
{
	return digest != NULL && blob_parse(blob, digest->hash, digest->size_bytes);
}

bool
blob_unpack(struct blob *blob, struct span digest)
{
	Pb__Digest *unpacked = message_unpack(&pb__digest__descriptor, digest);
	bool is_valid = blob_from_digest(blob, unpacked);

	message_free(unpacked);
	return is_valid;
}

bool
blob_require_sha256(struct call *call, int32_t digest_function)
{
	if (digest_function == 0 || digest_function == DIGEST_SHA256)
		return true;
	reply_error(call->req, 400, SHA256_ONLY);
	return false;
}

void
blob_refuse_digest(struct call *call)
{
	if (call->packed.result != R_DONE)
		reply_fault(call->req, call->packed.result);
	else
		reply_error(call->req, 400,
		    "A digest is a SHA-256, in 64 lower-case hex digits, and a size");
}

void
blob_key(struct key *key, const struct project *project, const struct blob *blob)
{
	struct sha256_hex hex = sha256_hex(blob->sum);

	key_for_id(key, project, BAZEL_BLOBS, hex.text);
}

bool
blob_is_on_disk(const struct project *project, const struct blob *blob)
{
	struct key key;

	blob_key(&key, project, blob);
	return blob_is_empty(blob) || artifact_has_file(&key);
}

/* Checks that an open artifact matches the digest. */
static enum result
check_digest(struct artifact *artifact, const struct blob *blob)
{
	struct seal *seal = &artifact->seal;

	if (!seal->has_sum && artifact->body != NULL)
		seal->sum = sha256_of(artifact->body, (size_t)seal->size);
	else if (!seal->has_sum)
		seal->sum = blob->sum;
	seal->has_sum = true;
	return seal->size == blob->size && sha256_equal(seal->sum, blob->sum) ? R_DONE : R_MISSING;
}

/* A blob that is damaged or cannot be read is mended by the upload that follows a miss. */
static enum result
busy_or_missing(enum result fault)
{
	return fault == R_BUSY ? R_BUSY : R_MISSING;
}

enum result
blob_find(struct artifact *artifact, struct key *key, const struct project *project,
    const struct blob *blob)
{
	blob_key(key, project, blob);
	if (blob_is_empty(blob)) {
		*artifact = (struct artifact){ key, TIER_DISK, .fd = -1 };
		return R_DONE;
	}

	enum result result = artifact_find_sized(artifact, key, blob->size);
	return result == R_DONE ? check_digest(artifact, blob) : busy_or_missing(result);
}

enum result
blob_append(struct spool *to, struct artifact *artifact, const struct blob *blob)
{
	enum result result =
	    check_digest(artifact, blob) ?: artifact_read(artifact, 0, blob->size, spool_add, to);

	return to->result ?: result == R_DONE ? R_DONE : busy_or_missing(result);
}

enum result
blob_load(struct spool *to, const struct project *project, const struct blob *blob, bool is_local,
    enum tier *tier)
{
	struct artifact artifact;
	struct key key;
	enum result result;

	if (is_local && !blob_is_empty(blob)) {
		blob_key(&key, project, blob);
		result = artifact_find_on_disk(&artifact, &key);
	} else {
		result = blob_find(&artifact, &key, project, blob);
	}
	result = result == R_DONE ? blob_append(to, &artifact, blob) : busy_or_missing(result);
	*tier = artifact.tier;
	artifact_close(&artifact);
	return result;
}
