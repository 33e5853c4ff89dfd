/* BatchReadBlobs. */
#include <stdlib.h>

#include "count.h"
#include "reapi/batch.h"
#include "server.h"

/* The blobs of a group that are not on disk are fetched into memory, side by side. */
#define READ_GROUP 128
#define GROUP_BYTES (3 * MiB)
#define PROCESS_BYTES (4 * MiB)
#define FETCH_COST (8 * KiB) /* besides the bytes */
#define FRAMING_MAX 128      /* of a blob in the reply: its digest and its status */

struct group {
	struct blob blobs[READ_GROUP];
	bool is_fetched[READ_GROUP];
	size_t count, fetched;
	int64_t bytes;
	bool is_s3_down; /* it has failed a whole try, and is not waited for again */
};

static metric bytes_in_process;

/* Writes a BlobRead, but for the `size` bytes of its data, which must follow. */
static void
begin_response(struct spool *reply, const struct blob *blob, enum result result, int64_t size)
{
	Pb__BlobRead response = PB__BLOB_READ__INIT;
	Pb__Digest digest = PB__DIGEST__INIT;
	struct sha256_hex hex = sha256_hex(blob->sum);

	digest.hash = hex.text;
	digest.size_bytes = blob->size;
	response.digest = &digest;
	response.status = grpc_status_for(result);
	field_begin(reply, RESPONSE_ITEMS,
	    (int64_t)pb__blob_read__get_packed_size(&response) + (size > 0 ? field_size(size) : 0));
	message_pack(reply, &response);
	if (size > 0)
		field_begin(reply, BLOB_DATA, size);
}

/* `result` is that of the fetch, if there was one. */
static enum result
answer_read(struct spool *reply, struct request *req, const struct blob *blob,
    struct artifact *fetched, enum result result)
{
	int64_t start = reply->size;
	enum tier tier = TIER_S3;

	begin_response(reply, blob, R_DONE, blob->size);
	if (result == R_DONE)
		result = fetched != NULL ? blob_append(reply, fetched, blob)
		                         : blob_load(reply, &req->project, blob, false, &tier);
	if (result == R_DONE) {
		count_hit(req, tier);
		return result;
	}
	spool_truncate(reply, start);
	begin_response(reply, blob, result, 0);
	if (result != R_BUSY)
		count_miss(req);
	return result;
}

static void
answer_group(struct spool *reply, struct request *req, struct group *group)
{
	struct artifact *artifacts = xmalloc(group->fetched * sizeof(*artifacts));
	struct key *keys = xmalloc(group->fetched * sizeof(*keys));
	enum result results[READ_GROUP] = { 0 };
	size_t busy = 0;

	for (size_t i = 0, at = 0; i < group->count; i++) {
		if (!group->is_fetched[i])
			continue;
		blob_key(&keys[at], &req->project, &group->blobs[i]);
		artifacts[at] = (struct artifact){ &keys[at], .seal.size = group->blobs[i].size };
		at++;
	}
	if (group->fetched > 0)
		artifact_fetch_many(artifacts, results, group->fetched);
	for (size_t i = 0, at = 0; i < group->count; i++) {
		const struct blob *blob = &group->blobs[i];

		if (group->is_fetched[i]) {
			busy +=
			    answer_read(reply, req, blob, &artifacts[at], results[at]) == R_BUSY;
			artifact_close(&artifacts[at++]);
		} else if (group->is_s3_down && !blob_is_on_disk(&req->project, blob)) {
			answer_read(reply, req, blob, NULL, R_BUSY);
		} else {
			group->is_s3_down |= answer_read(reply, req, blob, NULL, R_DONE) == R_BUSY;
		}
	}
	group->is_s3_down |= busy > 0 && busy == group->fetched;
	bytes_in_process -= group->bytes;
	free(keys);
	free(artifacts);
}

static bool
require_readable(struct call *call, int64_t *reply_size)
{
	struct span rest = span_of(&call->packed), digest;
	struct blob blob;
	int64_t total = 0;

	while (field_find(&rest, REQUEST_ITEMS, &digest)) {
		if (!blob_unpack(&blob, digest)) {
			blob_refuse_digest(call);
			return false;
		}
		total += min64(blob.size, BATCH_MAX + 1);
		*reply_size += min64(blob.size, BATCH_MAX) + FRAMING_MAX;
	}
	if (total > BATCH_MAX)
		reply_error(call->req, 400, "A batch may hold 64 MiB at most; use ByteStream");
	return total <= BATCH_MAX;
}

/* A blob that finds no room in memory ends its group, and is streamed when its turn comes. */
static bool
take_group(struct group *group, const struct project *project, struct span *rest)
{
	struct span digest;
	struct blob blob;

	*group = (struct group){ .is_s3_down = group->is_s3_down };
	while (group->count < READ_GROUP && group->bytes < GROUP_BYTES &&
	    field_find(rest, REQUEST_ITEMS, &digest) && blob_unpack(&blob, digest)) {
		int64_t cost = blob.size + FETCH_COST;

		group->blobs[group->count++] = blob;
		if (!s3_is_configured() || group->is_s3_down || blob.size == 0 ||
		    blob_is_on_disk(project, &blob))
			continue;
		if (cost > GROUP_BYTES || bytes_in_process + cost > PROCESS_BYTES)
			break;
		group->is_fetched[group->count - 1] = true;
		group->fetched++;
		group->bytes += cost;
		bytes_in_process += cost;
	}
	return group->count > 0;
}

static void
batch_read(struct call *call)
{
	const Pb__BatchReadRequest *request = call->message;
	struct span rest = span_of(&call->packed);
	struct spool reply = { 0 };
	struct group group = { 0 };

	if (batch_require(call, request->digest_function) < 0 ||
	    !require_readable(call, &reply.expected))
		return;
	server_queue_for_work();
	while (reply.result == R_DONE && take_group(&group, &call->req->project, &rest))
		answer_group(&reply, call->req, &group);
	grpc_reply_packed(call, span_of(&reply));
	spool_free(&reply);
}

void
reapi_batch_read_blobs(struct request *req)
{
	grpc_serve(req, &pb__batch_read_request__descriptor, CALL_ON_INSTANCE, batch_read);
}
