/* The ActionCache service. A result is an artifact that may be overwritten. */
#include "reapi/action_result.h"
#include "reapi/intake.h"
#include "reapi/reapi.h"

#include "count.h"

#define UPDATE_RESULT 3 /* in reapi.proto */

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
		bool is_inlined = action_result_inline(&inlined, call, span_of(&action));

		count_hit(call->req, tier);
		grpc_reply_packed(call, span_of(is_inlined ? &inlined : &action));
	}
	spool_free(&inlined);
	spool_free(&action);
}

static void
store_result(struct call *call, const struct key *key, struct span action)
{
	struct spool lean = { 0 };
	enum result result = action_result_extract(&lean, call->req, action);

	if (result == R_DONE)
		action = span_of(&lean);
	if (result == R_DONE || result == R_EXISTS)
		result = action.size <= ACTION_RESULT_MAX
		    ? intake_record(key, action, call->req->writer)
		    : R_TOO_LARGE;
	if (result == R_DONE)
		grpc_reply_packed(call, action);
	else if (result == R_MISMATCH)
		reply_error(call->req, 400, "Inline bytes do not match their digest");
	else
		reply_fault(call->req, result);
	spool_free(&lean);
}

static void
update_result(struct call *call)
{
	const Pb__UpdateActionResultRequest *request = call->message;
	struct span message = span_of(&call->packed), action;
	struct key key;

	if (!find_key(call, &key, request->action_digest, request->digest_function))
		return;
	if (field_count(message, UPDATE_RESULT) != 1)
		reply_error(call->req, 400, "The request needs one action result");
	else if (field_last(message, UPDATE_RESULT, &action) && action_result_is_valid(action))
		store_result(call, &key, action);
	else if (call->packed.result != R_DONE)
		reply_fault(call->req, call->packed.result);
	else
		reply_error(call->req, 400,
		    "Each output needs a relative path, and a SHA-256 digest or a target");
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
