#include "reapi/blob.h"

#include "base/file.h"
#include "protocols/protocols.h"
#include "settings/settings.h"
#include "store/disk/tree.h"
#include "store/objects/presence.h"
#include "store/index/touch.h"

/* 16 MiB of history for each stream: twice what any level short of "ultra" uses. */
#define ZSTD_WINDOW_LOG_MAX 24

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
	reply_error(call->req, 400, "The digest function must be SHA-256");
	return false;
}

void
blob_refuse_digest(struct call *call)
{
	if (call->packed.result != R_DONE)
		reply_fault(call->req, call->packed.result);
	else
		reply_error(call->req, 400, "A digest is 64 lower-case hex digits and a size");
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
	struct stat file;
	struct key key;

	blob_key(&key, project, blob);
	return blob_is_empty(blob) || tree_has_file(&key, &file);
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

enum result
blob_find(struct artifact *artifact, struct key *key, const struct project *project,
    const struct blob *blob)
{
	blob_key(key, project, blob);
	if (blob_is_empty(blob)) {
		*artifact = (struct artifact){ key, TIER_DISK, .fd = -1 };
		return R_DONE;
	}
	return artifact_find(artifact, key) == R_DONE ? check_digest(artifact, blob) : R_MISSING;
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
		if ((result = artifact_open(&artifact, &key)) == R_DONE &&
		    (result = check_digest(&artifact, blob)) == R_DONE)
			touch(&key);
	} else {
		result = blob_find(&artifact, &key, project, blob);
	}
	if (result == R_DONE)
		result = artifact_read(&artifact, 0, blob->size, spool_add, to);
	*tier = artifact.tier;
	artifact_close(&artifact);
	return to->result != R_DONE ? to->result : result == R_DONE ? R_DONE : R_MISSING;
}

void
intake_begin(struct intake *intake, struct writer *writer, const struct project *project,
    const struct blob *blob, bool is_zstd)
{
	struct key key;

	*intake = (struct intake){ writer, *blob };
	blob_key(&key, project, blob);
	if (blob_is_empty(blob) || presence_is_stored(&key)) {
		*writer = (struct writer){ .result = R_EXISTS, .temp.fd = -1 };
		intake->hasher = hasher_begin();
		intake->result = blob->size > settings.max_artifact_size ? R_TOO_LARGE : R_DONE;
	} else {
		intake->result = writer_begin(writer, &key, PUT_IF_ABSENT, blob->size);
	}
	if (is_zstd) {
		intake->zstd = xcheck(ZSTD_createDCtx());
		ZSTD_DCtx_setParameter(intake->zstd, ZSTD_d_windowLogMax, ZSTD_WINDOW_LOG_MAX);
	}
}

static enum result
add_plain(struct intake *intake, const void *data, size_t size)
{
	if ((intake->size += (int64_t)size) > intake->blob.size)
		return R_MISMATCH;
	if (intake->hasher != NULL)
		hasher_add(intake->hasher, data, size);
	else if (!writer_append(intake->writer, data, size))
		return intake->writer->result;
	return R_DONE;
}

static enum result
add_zstd(struct intake *intake, const void *data, size_t size)
{
	char chunk[FILE_CHUNK];
	ZSTD_inBuffer in = { data, size };
	enum result result = R_DONE;

	for (bool has_more = true; has_more && result == R_DONE;) {
		ZSTD_outBuffer out = { chunk, sizeof(chunk) };
		size_t wanted = ZSTD_decompressStream(intake->zstd, &out, &in);

		intake->is_mid_frame = wanted != 0;
		has_more = in.pos < in.size || (out.pos == out.size && intake->is_mid_frame);
		result = ZSTD_isError(wanted) ? R_MISMATCH : add_plain(intake, chunk, out.pos);
	}
	return result;
}

static bool
add(void *arg, const void *data, size_t size)
{
	struct intake *intake = arg;

	intake->result = (intake->zstd != NULL ? add_zstd : add_plain)(intake, data, size);
	return intake->result == R_DONE;
}

enum result
intake_add(struct intake *intake, struct span data)
{
	if (intake->result == R_DONE && !span_pour(data, add, intake) && intake->result == R_DONE)
		intake->result = data.spool->result;
	return intake->result;
}

void
intake_end(struct intake *intake)
{
	bool is_right = intake->size == intake->blob.size && !intake->is_mid_frame;

	if (intake->hasher != NULL)
		is_right &= sha256_equal(hasher_end(intake->hasher), intake->blob.sum);
	if (intake->result != R_DONE || !is_right)
		intake->writer->result = intake->result != R_DONE ? intake->result : R_MISMATCH;
	writer_seal(intake->writer, &intake->blob.sum);
	ZSTD_freeDCtx(intake->zstd);
}
