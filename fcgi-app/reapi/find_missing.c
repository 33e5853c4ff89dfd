/* FindMissingBlobs. */
#include <stdlib.h>

#include "reapi/batch.h"
#include "server.h"
#include "settings/settings.h"
#include "store/objects/presence.h"

#define MISSING_DIGESTS 2 /* in reapi.proto */

/* Blobs that are looked up together. A far S3 wants many, but memory allows that to few calls. */
#define FIND_GROUP 128
#define WIDE_GROUP 512
#define NARROW_GROUP 32
#define CALLS_AT_FULL_WIDTH 4

/* S3 is asked for as long as it answers, but no longer than this: Bazel waits for a minute. */
#define FIND_TIME (30 * SECONDS)

/* Takes a group of digests off `rest`, and adds the missing to the reply. False for a bad one. */
static bool
find_group(struct spool *reply, const struct project *project, struct span *rest, size_t count,
    enum presence_mode *mode)
{
	struct probe *probes = xmalloc(count * sizeof(*probes));
	struct span asked[WIDE_GROUP];
	size_t probed = 0;
	bool is_valid = true;

	for (size_t i = 0; i < count && is_valid; i++) {
		struct blob blob;

		is_valid = field_find(rest, REQUEST_ITEMS, &asked[probed]) &&
		    blob_unpack(&blob, asked[probed]);
		if (is_valid && !blob_is_empty(&blob)) {
			blob_key(&probes[probed].key, project, &blob);
			probes[probed++].size = blob.size;
		}
	}
	if (is_valid && !presence_check(probes, probed, *mode))
		*mode = PRESENCE_LOCAL;
	for (size_t i = 0; i < probed && is_valid; i++) {
		if (!probe_found(&probes[i])) {
			field_begin(reply, MISSING_DIGESTS, asked[i].size);
			span_pour(asked[i], spool_add, reply);
		}
	}
	free(probes);
	return is_valid;
}

static int64_t
group_size(int64_t other_calls)
{
	if (settings.s3_bucket == NULL)
		return FIND_GROUP;
	if (other_calls == 0)
		return WIDE_GROUP;
	return other_calls < CALLS_AT_FULL_WIDTH ? FIND_GROUP : NARROW_GROUP;
}

static void
find_missing(struct call *call)
{
	static metric calls;
	const Pb__FindMissingRequest *request = call->message;
	int64_t count = batch_require(call, request->digest_function);
	int64_t deadline = clock_steady() + max64(FIND_TIME, settings.s3_lookup_timeout);
	enum presence_mode mode = PRESENCE_TRUST;
	struct span rest = span_of(&call->packed);
	struct spool reply = { 0 };
	bool is_valid = true;

	if (count < 0)
		return;

	server_queue_for_work();

	int64_t step = group_size(calls++);

	/* Once S3 has failed or had its time, what only it could know is missing, and is uploaded.
	 */
	for (int64_t at = 0; at < count && is_valid; at += step) {
		if (clock_steady() >= deadline)
			mode = PRESENCE_LOCAL;
		is_valid = find_group(
		    &reply, &call->req->project, &rest, (size_t)min64(count - at, step), &mode);
	}
	calls--;
	if (is_valid)
		grpc_reply_packed(call, span_of(&reply));
	else
		blob_refuse_digest(call);
	spool_free(&reply);
}

void
reapi_find_missing_blobs(struct request *req)
{
	grpc_serve(req, &pb__find_missing_request__descriptor, CALL_ON_INSTANCE, find_missing);
}
