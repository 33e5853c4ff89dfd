/* The ActionCache service. A result is an artifact that may be overwritten, stored as it came. */
#include <stdlib.h>
#include <string.h>

#include "reapi/directory.h"
#include "reapi/reapi.h"
#include "store/objects/presence.h"

/* Fields that reapi.proto has in comments. */
#define RESULT_FILES 2
#define RESULT_DIRECTORIES 3
#define FILE_CONTENTS 5
#define TREE_ROOT 1
#define TREE_CHILDREN 2
#define GET_INLINE_PATHS 5
#define UPDATE_RESULT 3

#define PROBES_AT_ONCE 128
#define INLINE_PATHS_MAX 512

/* Trees come from S3 one by one. Those that did are hydrated, so the next try gets further. */
#define CHECK_TIME (20 * SECONDS)

/* Small outputs go along with a result, if asked for, up to this much in all. */
#define INLINE_MAX MiB

/* The blobs that a result names, gathered so that S3 is asked about many at once. */
struct check {
	const struct project *project;
	struct probe *probes;
	int64_t deadline;
	size_t count, room;
	bool is_looking; /* false once a blob is missing, or if digests are only validated */
};

static enum result
settle(struct check *check)
{
	size_t count = check->count;

	check->count = 0;
	presence_check(check->probes, count, PRESENCE_CONFIRM);
	for (size_t i = 0; i < count; i++)
		if (!probe_found(&check->probes[i]))
			return R_MISSING;
	return R_DONE;
}

static enum result
need_blob(struct check *check, const struct blob *blob)
{
	if (blob_is_empty(blob))
		return R_DONE;
	if (check->count == check->room) {
		check->room = check->room > 0 ? 2 * check->room : 4;
		check->probes = xrealloc(check->probes, check->room * sizeof(struct probe));
	}
	blob_key(&check->probes[check->count].key, check->project, blob);
	check->probes[check->count++].size = blob->size;
	return check->count == PROBES_AT_ONCE ? settle(check) : R_DONE;
}

static enum result
need_files(void *arg, const struct span *directory)
{
	struct check *check = arg;
	enum result result = R_DONE;
	struct span node;
	struct blob blob;

	if (directory == NULL || clock_steady() >= check->deadline)
		return R_MISSING;

	struct span rest = *directory;
	while (result == R_DONE && field_find(&rest, DIRECTORY_FILES, &node))
		result = directory_node_blob(&blob, node) ? need_blob(check, &blob) : R_MISSING;
	return rest.size == 0 ? result : R_MISSING;
}

static enum result
need_tree(struct check *check, const struct blob *blob)
{
	struct spool packed = { 0 };
	enum result result = directory_load(&packed, check->project, blob);
	struct span rest = span_of(&packed);
	struct field field;

	while (result == R_DONE && field_next(&rest, &field))
		if (field.number == TREE_ROOT || field.number == TREE_CHILDREN)
			result = field.has_value ? need_files(check, &field.value) : R_MISSING;
	spool_free(&packed);
	return rest.size == 0 ? result : R_MISSING;
}

static enum result
need_root(struct check *check, const struct blob *blob)
{
	return directory_walk(check->project, blob, need_files, check);
}

/*
 * Validates a digest, and has `need` look its blob up, unless a blob has been missing already.
 * Some clients send a digest with nothing in it for one that is absent.
 */
static bool
check_digest(struct check *check, const Pb__Digest *digest,
    enum result (*need)(struct check *, const struct blob *))
{
	struct blob blob;

	if (digest == NULL || (digest->hash[0] == '\0' && digest->size_bytes == 0))
		return true;
	if (!blob_from_digest(&blob, digest))
		return false;
	check->is_looking = check->is_looking && need(check, &blob) == R_DONE;
	return true;
}

static bool
check_file(struct check *check, struct span packed)
{
	Pb__OutputFile *file = message_unpack(&pb__output_file__descriptor, packed);
	bool is_valid = file != NULL && file->digest != NULL && file->digest->hash[0] != '\0' &&
	    check_digest(check, file->digest, need_blob);

	message_free(file);
	return is_valid;
}

static bool
check_directory(struct check *check, struct span packed)
{
	Pb__OutputDirectory *output = message_unpack(&pb__output_directory__descriptor, packed);
	bool is_valid = output != NULL && check_digest(check, output->tree_digest, need_tree) &&
	    check_digest(check, output->root_directory_digest, need_root);

	message_free(output);
	return is_valid;
}

/* Is it an ActionResult whose digests are all valid? */
static bool
check_result(struct check *check, struct span packed)
{
	Pb__ActionResult *action = message_unpack(&pb__action_result__descriptor, packed);
	bool is_valid = action != NULL && check_digest(check, action->stdout_digest, need_blob) &&
	    check_digest(check, action->stderr_digest, need_blob);
	struct field field;

	message_free(action);
	while (is_valid && field_next(&packed, &field)) {
		if (field.number == RESULT_FILES)
			is_valid = field.has_value && check_file(check, field.value);
		else if (field.number == RESULT_DIRECTORIES)
			is_valid = field.has_value && check_directory(check, field.value);
	}
	return is_valid && packed.size == 0;
}

enum result
reapi_check_outputs(const struct project *project, struct spool *action_result)
{
	struct check check = { project, .deadline = clock_steady() + CHECK_TIME,
		.is_looking = true };
	enum result result = !check_result(&check, span_of(action_result)) ? R_MISMATCH
	    : check.is_looking                                             ? settle(&check)
	                                                                   : R_MISSING;

	free(check.probes);
	return action_result->result != R_DONE ? action_result->result : result;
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
	struct writer writer;

	if (action.size > ACTION_RESULT_MAX)
		return R_TOO_LARGE;
	if (!check_result(&(struct check){ .is_looking = false }, action))
		return action.spool->result != R_DONE ? action.spool->result : R_MISMATCH;
	writer_begin(&writer, key, PUT_REPLACE, action.size);
	if (!span_pour(action, writer_append, &writer) && writer.result == R_DONE)
		writer.result = action.spool->result;
	return writer_commit(&writer, NULL);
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
