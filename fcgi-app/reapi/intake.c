#include "reapi/intake.h"

static bool
add_plain(void *arg, const void *data, size_t size)
{
	struct intake *intake = arg;

	if ((intake->size += (int64_t)size) > intake->blob.size)
		intake->result = R_MISMATCH;
	else if (!writer_append(intake->writer, data, size))
		intake->result = intake->writer->result;
	return intake->result == R_DONE;
}

void
intake_begin(struct intake *intake, struct writer *writer, const struct request *req,
    const struct blob *blob, enum encoding encoding)
{
	struct key key;

	*intake = (struct intake){ writer, *blob };
	blob_key(&key, &req->project, blob);
	if (blob_is_empty(blob))
		*writer = (struct writer){ .result = R_EXISTS, .temp.fd = -1 };
	else
		intake->result = writer_begin(writer, &key, PUT_IF_ABSENT, blob->size, req->writer);
	if (encoding != ENCODING_PLAIN && intake->result == R_DONE) {
		intake->is_zstd = true;
		intake->expander = (struct expander){ blob->size, add_plain, intake,
			encoding == ENCODING_ZSTD_IN_BUDGET };
		expander_begin(&intake->expander);
	}
}

static void
take_result(struct intake *intake, enum result of_expander)
{
	if (intake->result == R_DONE && of_expander == R_TOO_LARGE) {
		intake->refusal = "A zstd window may be 16 MiB at most";
		of_expander = R_MISMATCH;
	}
	intake->result = intake->result ?: of_expander;
}

enum result
intake_add(struct intake *intake, struct span data)
{
	if (intake->result != R_DONE)
		return intake->result;
	if (intake->is_zstd) {
		span_pour(data, expander_add, &intake->expander);
		take_result(intake, intake->expander.result);
	} else {
		span_pour(data, add_plain, intake);
	}
	return intake->result = intake->result ?: data.spool->result;
}

void
intake_end(struct intake *intake)
{
	if (intake->is_zstd) {
		intake->expander.result = intake->result;
		take_result(intake, expander_end(&intake->expander));
	}
	if (intake->result != R_DONE || intake->size != intake->blob.size)
		intake->writer->result = intake->result ?: R_MISMATCH;
	writer_seal(intake->writer, &intake->blob.sum);
}

enum result
intake_record(const struct key *key, struct span packed, const char *who)
{
	struct writer writer;

	writer_begin(&writer, key, PUT_REPLACE, packed.size, who);
	if (!span_pour(packed, writer_append, &writer) && writer.result == R_DONE)
		writer.result = packed.spool->result;
	return writer_commit(&writer, NULL);
}
