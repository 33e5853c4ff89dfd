/* The bytes of outputs inside an action result: taken out as it comes, and put in on request. */
#include "reapi/action_result.h"

#include <string.h>

#include "reapi/intake.h"

#define GET_INLINE_PATHS 5 /* in reapi.proto */
#define INLINE_PATHS_MAX 512

/* In all; and less where the reply would outgrow a client's usual limit. */
#define INLINE_MAX MiB
#define REPLY_MAX (4 * MiB)

/* The most that inlining adds besides the bytes: a field's start, and a longer one around it. */
#define FRAMING 8

static enum result
store_blob(const struct request *req, const Pb__Digest *digest, struct span data)
{
	struct intake intake;
	struct writer writer;
	struct blob blob;

	if (!blob_from_digest(&blob, digest) || blob.size != data.size)
		return R_MISMATCH;
	intake_begin(&intake, &writer, req, &blob, ENCODING_PLAIN);
	intake_add(&intake, data);
	intake_end(&intake);
	if (writer.result == R_DONE)
		writer_publish(&writer, 1);
	writer_free(&writer);
	return writer.result == R_EXISTS ? R_DONE : writer.result;
}

static bool
has_bytes(struct span message, uint32_t number, struct span *bytes)
{
	return field_last(message, number, bytes) && bytes->size > 0;
}

static enum result
extract_file(struct spool *to, const struct request *req, struct span packed, struct span contents)
{
	Pb__OutputFile *file = message_unpack(&pb__output_file__descriptor, packed);
	enum result result = file != NULL ? store_blob(req, file->digest, contents) : R_MISMATCH;
	struct field field;
	int64_t size = 0;

	message_free(file);
	for (struct span rest = packed; field_next(&rest, &field);)
		size += field.number != FILE_CONTENTS ? field.whole.size : 0;
	field_begin(to, RESULT_FILES, size);
	while (field_next(&packed, &field))
		if (field.number != FILE_CONTENTS)
			span_pour(field.whole, spool_add, to);
	return result;
}

/* The digest beside a field of raw output, or NULL. Without one, the bytes stay where they are. */
static const Pb__Digest *
digest_beside(const Pb__ActionResult *action, const struct field *field)
{
	const Pb__Digest *digest = field->number == RESULT_STDOUT ? action->stdout_digest
	    : field->number == RESULT_STDERR                      ? action->stderr_digest
	                                                          : NULL;

	return field->has_value && field->value.size > 0 && digest != NULL &&
	        digest->hash[0] != '\0'
	    ? digest
	    : NULL;
}

static bool
has_contents(const struct field *field, struct span *contents)
{
	return field->number == RESULT_FILES && has_bytes(field->value, FILE_CONTENTS, contents);
}

enum result
action_result_extract(struct spool *to, const struct request *req, struct span packed)
{
	Pb__ActionResult *action = message_unpack(&pb__action_result__descriptor, packed);
	enum result result = action != NULL ? R_EXISTS : R_MISMATCH;
	struct span contents;
	struct field field;

	for (struct span rest = packed; result == R_EXISTS && field_next(&rest, &field);)
		if (digest_beside(action, &field) != NULL || has_contents(&field, &contents))
			result = R_DONE;
	while (result == R_DONE && field_next(&packed, &field)) {
		if (digest_beside(action, &field) != NULL)
			result = store_blob(req, digest_beside(action, &field), field.value);
		else if (has_contents(&field, &contents))
			result = extract_file(to, req, field.value, contents);
		else
			span_pour(field.whole, spool_add, to);
	}
	message_free(action);
	return packed.spool->result ?: to->result ?: result;
}

static bool
span_equals(struct span span, const char *text)
{
	if (span.size != (int64_t)strlen(text) || span.size > SPOOL_PEEK_MAX)
		return false;

	const unsigned char *data = spool_peek(span.spool, span.offset, span.size);
	return data != NULL && memcmp(data, text, (size_t)span.size) == 0;
}

/* The paths that a request wants inlined. */
struct inlining {
	const struct project *project;
	struct span paths[INLINE_PATHS_MAX];
	size_t count;
	int64_t room;
};

static bool
is_wanted(const struct inlining *inlining, const char *path)
{
	for (size_t i = 0; i < inlining->count; i++)
		if (span_equals(inlining->paths[i], "*") || span_equals(inlining->paths[i], path))
			return true;
	return false;
}

static bool
fits(struct blob *blob, const struct inlining *inlining, const Pb__Digest *digest)
{
	return blob_from_digest(blob, digest) && blob->size > 0 &&
	    blob->size <= inlining->room - FRAMING;
}

/* Only what is on disk is worth the wait. Otherwise `to` is cut back to `start`. */
static bool
add_bytes(struct spool *to, struct inlining *inlining, uint32_t number, const struct blob *blob,
    int64_t start)
{
	enum tier tier;

	field_begin(to, number, blob->size);
	if (blob_load(to, inlining->project, blob, true, &tier) != R_DONE) {
		spool_truncate(to, start);
		return false;
	}
	inlining->room -= blob->size + FRAMING;
	return true;
}

/* Writes an OutputFile with its contents, or nothing. */
static bool
inline_file(struct spool *to, struct inlining *inlining, struct span packed)
{
	Pb__OutputFile *file = message_unpack(&pb__output_file__descriptor, packed);
	int64_t start = to->size;
	struct span contents;
	struct blob blob;

	bool is_due = file != NULL && fits(&blob, inlining, file->digest) &&
	    is_wanted(inlining, file->path) && !has_bytes(packed, FILE_CONTENTS, &contents);
	message_free(file);
	if (!is_due)
		return false;

	field_begin(to, RESULT_FILES, packed.size + field_size(blob.size));
	span_pour(packed, spool_add, to);
	return add_bytes(to, inlining, FILE_CONTENTS, &blob, start);
}

static void
inline_streams(struct spool *to, struct inlining *inlining,
    const Pb__GetActionResultRequest *request, struct span packed)
{
	Pb__ActionResult *action = message_unpack(&pb__action_result__descriptor, packed);
	struct blob blob;

	if (action != NULL && request->inline_stdout &&
	    fits(&blob, inlining, action->stdout_digest))
		add_bytes(to, inlining, RESULT_STDOUT, &blob, to->size);
	if (action != NULL && request->inline_stderr &&
	    fits(&blob, inlining, action->stderr_digest))
		add_bytes(to, inlining, RESULT_STDERR, &blob, to->size);
	message_free(action);
}

bool
action_result_inline(struct spool *to, struct call *call, struct span packed)
{
	const Pb__GetActionResultRequest *request = call->message;
	bool wants_streams = request->inline_stdout || request->inline_stderr;
	struct span paths = span_of(&call->packed);
	struct inlining inlining;
	struct field field;

	inlining.project = &call->req->project;
	inlining.room = min64(INLINE_MAX, REPLY_MAX - packed.size);
	inlining.count = 0;
	while (inlining.count < INLINE_PATHS_MAX &&
	    field_find(&paths, GET_INLINE_PATHS, &inlining.paths[inlining.count]))
		inlining.count++;
	if (inlining.count == 0 && !wants_streams)
		return false;
	for (struct span rest = packed; field_next(&rest, &field);)
		if (field.number != RESULT_FILES || inlining.count == 0 ||
		    !inline_file(to, &inlining, field.value))
			span_pour(field.whole, spool_add, to);
	if (wants_streams)
		inline_streams(to, &inlining, request, packed);
	return packed.spool->result == R_DONE && to->result == R_DONE;
}
