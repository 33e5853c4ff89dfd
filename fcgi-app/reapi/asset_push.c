/* The Push service of the Remote Asset API. */
#include "reapi/asset.h"
#include "reapi/needs.h"
#include "reapi/reapi.h"

/* Fields that reapi.proto has in comments. */
#define PUSH_URIS 2
#define PUSH_QUALIFIERS 3

#define PUSH_MAX MiB

/*
 * References are hints, and BuildStream gives some that it never uploads. So only those that are
 * here now are kept, for the asset to miss when one goes. False for an invalid digest.
 */
static bool
keep_references(
    struct spool *to, struct call *call, uint32_t number, need_fn *need, int64_t deadline)
{
	struct span rest = span_of(&call->packed), digest;
	struct blob blob;

	while (field_find(&rest, number, &digest)) {
		struct needs needs = needs_begin(&call->req->project);

		if (!blob_unpack(&blob, digest))
			return false;
		needs.is_met = clock_steady() < deadline;
		need(&needs, &blob);
		if (needs_end(&needs) || clock_steady() >= deadline) {
			field_begin(to, number, digest.size);
			span_pour(digest, spool_add, to);
		}
	}
	return rest.size == 0;
}

static bool
pack(struct spool *to, struct call *call)
{
	const Pb__PushRequest *request = call->message;
	int64_t deadline = needs_begin(&call->req->project).deadline;
	struct blob blob;

	if (!blob_from_digest(&blob, request->digest))
		return false;
	asset_pack(to, &blob, message_time(request->expire_at));
	return keep_references(to, call, ASSET_BLOBS, need_blob, deadline) &&
	    keep_references(to, call, ASSET_DIRECTORIES, need_directory, deadline);
}

static void
store(struct call *call, const struct asset_query *query, struct spool *packed)
{
	struct span rest = span_of(&call->packed), text;
	enum result result = R_DONE;
	char uri[ASSET_URI_MAX];

	while (result == R_DONE && field_find(&rest, PUSH_URIS, &text) &&
	    span_text(uri, sizeof(uri), text))
		result = asset_store(query, uri, packed);
	if (result == R_DONE)
		grpc_reply_packed(call, (struct span){ packed });
	else
		reply_fault(call->req, result);
}

static void
push(struct call *call, bool is_directory)
{
	const Pb__PushRequest *request = call->message;
	struct asset_query query = { .is_directory = is_directory };
	struct spool packed = { 0 };

	if (!blob_require_sha256(call, request->digest_function) ||
	    !asset_require(&query, call, PUSH_URIS, PUSH_QUALIFIERS))
		return;
	if (call->packed.size > PUSH_MAX)
		reply_error(call->req, 400, "A push may be 1 MiB at most");
	else if (!pack(&packed, call))
		blob_refuse_digest(call);
	else
		store(call, &query, &packed);
	spool_free(&packed);
}

static void
push_blob(struct call *call)
{
	push(call, false);
}

static void
push_directory(struct call *call)
{
	push(call, true);
}

void
asset_push_blob(struct request *req)
{
	grpc_serve(req, &pb__push_request__descriptor, CALL_ON_INSTANCE, push_blob);
}

void
asset_push_directory(struct request *req)
{
	grpc_serve(req, &pb__push_request__descriptor, CALL_ON_INSTANCE, push_directory);
}
