/* The ActionCache service. A result is an artifact that may be overwritten, stored as it came. */
#include <stdlib.h>

#include "base/text.h"
#include "reapi/directory.h"
#include "reapi/reapi.h"
#include "store/objects/presence.h"

#define PROBES_AT_ONCE 512

/* Trees come from S3 one by one. Those that did are hydrated, so the next try gets further. */
#define CHECK_TIME (20 * SECONDS)

/* Small outputs go along with a result, if asked for, up to this much in all. */
#define INLINE_MAX MiB

/* The blobs that a result names, gathered so that S3 is asked about many at once. */
struct check {
	const struct project *project;
	struct probe *probes;
	int64_t deadline;
	size_t count;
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
need(struct check *check, const Pb__Digest *digest)
{
	struct blob blob;

	if (!blob_from_digest(&blob, digest))
		return R_MISSING;
	if (blob_is_empty(&blob))
		return R_DONE;
	blob_key(&check->probes[check->count].key, check->project, &blob);
	check->probes[check->count++].size = blob.size;
	return check->count == PROBES_AT_ONCE ? settle(check) : R_DONE;
}

static enum result
need_files(void *arg, const Pb__Directory *directory, const struct buf *packed)
{
	struct check *check = arg;
	enum result result =
	    directory != NULL && clock_steady() < check->deadline ? R_DONE : R_MISSING;

	for (size_t i = 0; result == R_DONE && i < directory->n_files; i++)
		result = need(check, directory->files[i]->digest);
	return result;
}

static enum result
need_tree(struct check *check, const struct blob *blob)
{
	struct message message = { 0 };
	struct buf packed = { 0 };

	enum result result =
	    directory_load(&message, &packed, &pb__tree__descriptor, check->project, blob);
	const Pb__Tree *tree = message.body;
	if (result == R_DONE && tree->root != NULL)
		result = need_files(check, tree->root, NULL);
	for (size_t i = 0; result == R_DONE && i < tree->n_children; i++)
		result = need_files(check, tree->children[i], NULL);
	message_free(&message);
	buf_free(&packed);
	return result;
}

/* Some clients send a digest with nothing in it for one that is absent. */
static bool
is_given(const Pb__Digest *digest)
{
	return digest != NULL && (digest->hash[0] != '\0' || digest->size_bytes != 0);
}

static enum result
need_directory(struct check *check, const Pb__OutputDirectory *output)
{
	enum result result = R_DONE;
	struct blob blob;

	if (blob_from_digest(&blob, output->tree_digest))
		result = need_tree(check, &blob);
	if (result == R_DONE && blob_from_digest(&blob, output->root_directory_digest))
		result = directory_walk(check->project, &blob, need_files, check);
	return result;
}

static bool
is_absent_or_valid(const Pb__Digest *digest)
{
	struct blob blob;

	return !is_given(digest) || blob_from_digest(&blob, digest);
}

/* Unpacks an ActionResult, and holds its digests to the rules. */
static enum result
unpack(struct message *message, const void *data, size_t size)
{
	enum result result = message_unpack(message, &pb__action_result__descriptor, data, size);
	const Pb__ActionResult *action = message->body;
	struct blob blob;

	if (result != R_DONE)
		return result;

	bool is_valid =
	    is_absent_or_valid(action->stdout_digest) && is_absent_or_valid(action->stderr_digest);
	for (size_t i = 0; i < action->n_output_files; i++)
		is_valid &= blob_from_digest(&blob, action->output_files[i]->digest);
	for (size_t i = 0; i < action->n_output_directories; i++)
		is_valid &= is_absent_or_valid(action->output_directories[i]->tree_digest) &&
		    is_absent_or_valid(action->output_directories[i]->root_directory_digest);
	return is_valid ? R_DONE : R_MISMATCH;
}

static enum result
check_outputs(const struct project *project, const Pb__ActionResult *action)
{
	size_t room = action->n_output_directories > 0
	    ? PROBES_AT_ONCE
	    : (size_t)min64((int64_t)action->n_output_files + 2, PROBES_AT_ONCE);
	struct check check = { project, xmalloc(room * sizeof(struct probe)),
		clock_steady() + CHECK_TIME };
	enum result result =
	    is_given(action->stdout_digest) ? need(&check, action->stdout_digest) : R_DONE;

	if (result == R_DONE && is_given(action->stderr_digest))
		result = need(&check, action->stderr_digest);
	for (size_t i = 0; result == R_DONE && i < action->n_output_files; i++)
		result = need(&check, action->output_files[i]->digest);
	for (size_t i = 0; result == R_DONE && i < action->n_output_directories; i++)
		result = need_directory(&check, action->output_directories[i]);
	if (result == R_DONE)
		result = settle(&check);
	free(check.probes);
	return result == R_DONE ? R_DONE : R_MISSING;
}

enum result
reapi_check_outputs(const struct project *project, const void *action_result, size_t size)
{
	struct message message = { 0 };
	enum result result = unpack(&message, action_result, size);

	if (result == R_DONE)
		result = check_outputs(project, message.body);
	message_free(&message);
	return result;
}

static bool
is_wanted(const Pb__GetActionResultRequest *request, const char *path)
{
	for (size_t i = 0; i < request->n_inline_output_files && i < PROBES_AT_ONCE; i++)
		if (text_equal(request->inline_output_files[i], "*") ||
		    text_equal(request->inline_output_files[i], path))
			return true;
	return false;
}

/* Returns whether any output was put into the result. Only what is on disk is worth the wait. */
static bool
inline_outputs(const struct call *call, Pb__ActionResult *action)
{
	int64_t room = INLINE_MAX;

	for (size_t i = 0; i < action->n_output_files; i++) {
		Pb__OutputFile *file = action->output_files[i];
		struct buf contents = { 0 };
		struct blob blob;
		enum tier tier;

		if (file->contents.data == NULL && blob_from_digest(&blob, file->digest) &&
		    blob.size > 0 && blob.size <= room &&
		    is_wanted(call->message.body, file->path) &&
		    blob_load(&contents, &call->req->project, &blob, true, &tier) == R_DONE) {
			file->contents =
			    (ProtobufCBinaryData){ contents.size, (uint8_t *)contents.data };
			room -= blob.size;
		} else {
			buf_free(&contents);
		}
	}
	return room < INLINE_MAX;
}

static bool
find_key(struct call *call, struct key *key, Pb__Digest *digest, int32_t digest_function)
{
	return blob_require_sha256(call, digest_function) &&
	    blob_require_digests(call, &digest, 1) &&
	    key_for_id(key, &call->req->project, BAZEL_ACTIONS, digest->hash);
}

static void
get_result(struct call *call)
{
	const Pb__GetActionResultRequest *request = call->message.body;
	struct message action = { 0 };
	struct buf packed = { 0 };
	struct key key;
	enum tier tier;

	if (!find_key(call, &key, request->action_digest, request->digest_function))
		return;
	if (artifact_load(&packed, &key, ACTION_RESULT_MAX, &tier) != R_DONE ||
	    unpack(&action, buf_text(&packed), packed.size) != R_DONE ||
	    check_outputs(&call->req->project, action.body) != R_DONE) {
		reply_miss(call->req);
	} else {
		reply_count_hit(call->req, tier);
		if (inline_outputs(call, action.body))
			grpc_reply(call, action.body);
		else
			grpc_reply_packed(call, packed.data, packed.size);
	}
	message_free(&action);
	buf_free(&packed);
}

static void
update_result(struct call *call)
{
	const Pb__UpdateActionResultRequest *request = call->message.body;
	const ProtobufCBinaryData *packed = &request->action_result;
	const void *data = packed->len > 0 ? (const void *)packed->data : "";
	struct message action = { 0 };
	struct writer writer;
	struct key key;

	if (!find_key(call, &key, request->action_digest, request->digest_function))
		return;

	enum result result =
	    packed->len <= ACTION_RESULT_MAX ? unpack(&action, data, packed->len) : R_TOO_LARGE;
	message_free(&action);
	if (result == R_DONE) {
		writer_begin(&writer, &key, PUT_REPLACE, (int64_t)packed->len);
		writer_append(&writer, data, packed->len);
		result = writer_commit(&writer, NULL);
	}
	if (result == R_DONE)
		grpc_reply_packed(call, data, packed->len);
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
