/* The ActionCache service. A result is an artifact that may be overwritten, stored as it came. */
#include <string.h>

#include "reapi/intake.h"
#include "reapi/needs.h"
#include "reapi/reapi.h"

/* Fields that reapi.proto has in comments. */
#define RESULT_FILES 2
#define RESULT_DIRECTORIES 3
#define FILE_CONTENTS 5
#define GET_INLINE_PATHS 5
#define UPDATE_RESULT 3

#define INLINE_PATHS_MAX 512

/* Small outputs go along with a result, if asked for, up to this much in all. */
#define INLINE_MAX MiB

/*
 * Validates a digest, and has `need` look its blob up, unless a blob has been missing already.
 * Some clients send a digest with nothing in it for one that is absent.
 */
static bool
check_digest(struct needs *needs, const Pb__Digest *digest, need_fn *need)
{
	struct blob blob;

	if (digest == NULL || (digest->hash[0] == '\0' && digest->size_bytes == 0))
		return true;
	if (!blob_from_digest(&blob, digest))
		return false;
	need(needs, &blob);
	return true;
}

static bool
check_file(struct needs *needs, struct span packed)
{
	Pb__OutputFile *file = message_unpack(&pb__output_file__descriptor, packed);
	bool is_valid = file != NULL && file->digest != NULL && file->digest->hash[0] != '\0' &&
	    check_digest(needs, file->digest, need_blob);

	message_free(file);
	return is_valid;
}

static bool
check_directory(struct needs *needs, struct span packed)
{
	Pb__OutputDirectory *output = message_unpack(&pb__output_directory__descriptor, packed);
	bool is_valid = output != NULL && check_digest(needs, output->tree_digest, need_tree) &&
	    check_digest(needs, output->root_directory_digest, need_directory);

	message_free(output);
	return is_valid;
}

/* Is it an ActionResult whose digests are all valid? */
static bool
check_result(struct needs *needs, struct span packed)
{
	Pb__ActionResult *action = message_unpack(&pb__action_result__descriptor, packed);
	bool is_valid = action != NULL && check_digest(needs, action->stdout_digest, need_blob) &&
	    check_digest(needs, action->stderr_digest, need_blob);
	struct field field;

	message_free(action);
	while (is_valid && field_next(&packed, &field)) {
		if (field.number == RESULT_FILES)
			is_valid = field.has_value && check_file(needs, field.value);
		else if (field.number == RESULT_DIRECTORIES)
			is_valid = field.has_value && check_directory(needs, field.value);
	}
	return is_valid && packed.size == 0;
}

enum result
reapi_check_outputs(const struct project *project, struct spool *action_result)
{
	struct needs needs = needs_begin(project);
	bool is_valid = check_result(&needs, span_of(action_result));

	needs.is_met &= is_valid;

	enum result result = needs_end(&needs) ? R_DONE : is_valid ? R_MISSING : R_MISMATCH;
	return action_result->result ?: result;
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

/* Writes an OutputFile with its contents, or nothing. Only what is on disk is worth the wait. */
static bool
inline_file(struct spool *to, struct inlining *inlining, struct span packed)
{
	Pb__OutputFile *file = message_unpack(&pb__output_file__descriptor, packed);
	int64_t start = to->size;
	struct span contents;
	struct blob blob;
	enum tier tier;

	bool is_due = file != NULL && blob_from_digest(&blob, file->digest) && blob.size > 0 &&
	    blob.size <= inlining->room && is_wanted(inlining, file->path) &&
	    field_last(packed, FILE_CONTENTS, &contents) && contents.size == 0;
	message_free(file);
	if (!is_due)
		return false;

	field_begin(to, RESULT_FILES, packed.size + field_size(blob.size));
	span_pour(packed, spool_add, to);
	field_begin(to, FILE_CONTENTS, blob.size);
	if (blob_load(to, inlining->project, &blob, true, &tier) != R_DONE) {
		spool_truncate(to, start);
		return false;
	}
	inlining->room -= blob.size;
	return true;
}

/* Writes the result with the outputs that the request asks for. False if it asks for none. */
static bool
inline_outputs(struct spool *to, struct call *call, struct span action)
{
	struct span request = span_of(&call->packed);
	struct inlining inlining;
	struct field field;

	inlining.project = &call->req->project;
	inlining.room = INLINE_MAX;
	inlining.count = 0;
	while (inlining.count < INLINE_PATHS_MAX &&
	    field_find(&request, GET_INLINE_PATHS, &inlining.paths[inlining.count]))
		inlining.count++;
	if (inlining.count == 0)
		return false;
	while (field_next(&action, &field))
		if (field.number != RESULT_FILES || !inline_file(to, &inlining, field.value))
			span_pour(field.whole, spool_add, to);
	return action.spool->result == R_DONE && to->result == R_DONE;
}

static bool
find_key(struct call *call, struct key *key, Pb__Digest *digest, int32_t digest_function)
{
	struct blob blob;

	if (!blob_require_sha256(call, digest_function))
		return false;
	if (blob_from_digest(&blob, digest))
		return key_for_id(key, &call->req->project, BAZEL_ACTIONS, digest->hash);
	blob_refuse_digest(call);
	return false;
}

static void
get_result(struct call *call)
{
	const Pb__GetActionResultRequest *request = call->message;
	struct spool action = { 0 }, inlined = { 0 };
	struct key key;
	enum tier tier;

	if (!find_key(call, &key, request->action_digest, request->digest_function))
		return;
	if (bazel_load_action(&action, &key, &tier) != R_DONE ||
	    reapi_check_outputs(&call->req->project, &action) != R_DONE) {
		reply_miss(call->req);
	} else {
		bool is_inlined = inline_outputs(&inlined, call, span_of(&action));

		reply_count_hit(call->req, tier);
		grpc_reply_packed(call, span_of(is_inlined ? &inlined : &action));
	}
	spool_free(&inlined);
	spool_free(&action);
}

static enum result
store_result(const struct key *key, struct span action)
{
	if (action.size > ACTION_RESULT_MAX)
		return R_TOO_LARGE;
	if (!check_result(&(struct needs){ .is_met = false }, action))
		return action.spool->result != R_DONE ? action.spool->result : R_MISMATCH;
	return intake_record(key, action);
}

static void
update_result(struct call *call)
{
	const Pb__UpdateActionResultRequest *request = call->message;
	struct span action;
	struct key key;

	if (!find_key(call, &key, request->action_digest, request->digest_function))
		return;
	if (!field_last(span_of(&call->packed), UPDATE_RESULT, &action)) {
		grpc_refuse_malformed(call);
		return;
	}

	enum result result = store_result(&key, action);
	if (result == R_DONE)
		grpc_reply_packed(call, action);
	else if (result == R_MISMATCH)
		reply_error(
		    call->req, 400, "The action result is malformed, or holds an invalid digest");
	else
		reply_fault(call->req, result);
}

void
reapi_get_action_result(struct request *req)
{
	grpc_serve(req, &pb__get_action_result_request__descriptor, CALL_ON_INSTANCE, get_result);
}

void
reapi_update_action_result(struct request *req)
{
	grpc_serve(
	    req, &pb__update_action_result_request__descriptor, CALL_ON_INSTANCE, update_result);
}
