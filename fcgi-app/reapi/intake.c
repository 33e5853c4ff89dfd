#include "reapi/intake.h"

#include "base/file.h"

/* 16 MiB of history for each stream: twice what any level short of "ultra" uses. */
#define ZSTD_WINDOW_LOG_MAX 24

void
intake_begin(struct intake *intake, struct writer *writer, const struct project *project,
    const struct blob *blob, bool is_zstd)
{
	struct key key;

	*intake = (struct intake){ writer, *blob };
	blob_key(&key, project, blob);
	if (blob_is_empty(blob)) {
		*writer = (struct writer){ .result = R_EXISTS, .temp.fd = -1 };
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
	if (size > 0 && !writer_append(intake->writer, data, size))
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

	if (intake->result != R_DONE || !is_right)
		intake->writer->result = intake->result != R_DONE ? intake->result : R_MISMATCH;
	writer_seal(intake->writer, &intake->blob.sum);
	ZSTD_freeDCtx(intake->zstd);
}

enum result
intake_record(const struct key *key, struct span packed)
{
	struct writer writer;

	writer_begin(&writer, key, PUT_REPLACE, packed.size);
	if (!span_pour(packed, writer_append, &writer) && writer.result == R_DONE)
		writer.result = packed.spool->result;
	return writer_commit(&writer, NULL);
}
