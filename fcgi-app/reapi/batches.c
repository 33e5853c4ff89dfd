/* The calls of ContentAddressableStorage that take many blobs at once. */
#include <stdlib.h>

#include "base/thread.h"
#include "reapi/blob.h"
#include "reapi/reapi.h"
#include "settings/settings.h"
#include "store/objects/presence.h"

#define BATCH_BLOBS_MAX 100000

/* Blobs that are looked up, or synced and committed, together. */
#define GROUP_SIZE 1024

/* Threads that fetch the blobs of one batch from S3. */
#define FETCHERS 16

/* What the compressed blobs of one batch may expand to. */
#define EXPANDED_MAX (4 * BATCH_MAX)

struct reading {
	Pb__BlobRead response;
	struct blob blob;
	struct buf data;
	enum result result;
	enum tier tier;
};

struct batch_read {
	const struct project *project;
	struct reading *readings;
	size_t count;
	_Atomic size_t next;
	metric last_progress;
};

static bool
require_batch(struct call *call, int32_t digest_function, size_t count)
{
	if (count <= BATCH_BLOBS_MAX)
		return blob_require_sha256(call, digest_function);
	reply_error(call->req, 400, "A batch may name 100,000 blobs at most");
	return false;
}

/* Moves the digests of a group that are missing to the end of the `response` so far. */
static void
find_group(const struct project *project, Pb__Digest **digests, size_t count,
    enum presence_mode mode, Pb__FindMissingResponse *response)
{
	struct probe *probes = xmalloc(count * sizeof(*probes));
	Pb__Digest *asked[GROUP_SIZE];
	size_t probed = 0;

	for (size_t i = 0; i < count; i++) {
		struct blob blob;

		if (blob_from_digest(&blob, digests[i]) && !blob_is_empty(&blob)) {
			blob_key(&probes[probed].key, project, &blob);
			probes[probed].size = blob.size;
			asked[probed++] = digests[i];
		}
	}
	presence_check(probes, probed, mode);
	for (size_t i = 0; i < probed; i++)
		if (!probe_found(&probes[i]))
			response->missing_blob_digests[response->n_missing_blob_digests++] =
			    asked[i];
	free(probes);
}

static void
find_missing(struct call *call)
{
	const Pb__FindMissingRequest *request = call->message.body;
	Pb__FindMissingResponse response = PB__FIND_MISSING_RESPONSE__INIT;
	size_t count = request->n_blob_digests;
	int64_t deadline = clock_steady() + settings.s3_lookup_timeout;

	if (!require_batch(call, request->digest_function, count) ||
	    !blob_require_digests(call, request->blob_digests, count))
		return;

	/* Once S3 has had its time, what only it could know is missing, and will be uploaded. */
	response.missing_blob_digests = xmalloc(count * sizeof(Pb__Digest *));
	for (size_t at = 0; at < count; at += GROUP_SIZE)
		find_group(&call->req->project, request->blob_digests + at,
		    (size_t)min64((int64_t)(count - at), GROUP_SIZE),
		    clock_steady() < deadline ? PRESENCE_TRUST : PRESENCE_LOCAL, &response);
	grpc_reply(call, &response);
	free(response.missing_blob_digests);
}

/* Gives up on the rest once S3 has given nothing for as long as one look-up may take. */
static void *
fetch(void *arg)
{
	struct batch_read *batch = arg;

	for (size_t i; (i = batch->next++) < batch->count;) {
		struct reading *reading = &batch->readings[i];
		int64_t began = clock_steady();

		if (reading->result == R_DONE ||
		    began - batch->last_progress >= settings.s3_lookup_timeout)
			continue;
		buf_truncate(&reading->data, 0);
		reading->result = blob_load(
		    &reading->data, batch->project, &reading->blob, false, &reading->tier);
		if (reading->result == R_DONE ||
		    clock_steady() - began < settings.s3_lookup_timeout)
			batch->last_progress = clock_steady();
	}
	return NULL;
}

static void
load_all(struct batch_read *batch)
{
	static metric in_process; /* more would use up the look-ups that may wait for S3 at once */
	pthread_t fetchers[FETCHERS - 1];
	size_t absent = 0, started = 0;

	for (struct reading *reading = batch->readings; reading < batch->readings + batch->count;
	     reading++) {
		reading->result =
		    blob_load(&reading->data, batch->project, &reading->blob, true, &reading->tier);
		absent += reading->result != R_DONE;
	}
	if (absent == 0 || !s3_is_configured())
		return;
	batch->last_progress = clock_steady();
	while (started < COUNT(fetchers) && started + 1 < absent &&
	    in_process < settings.fcgi_threads / 8 &&
	    thread_start(&fetchers[started], fetch, batch)) {
		started++;
		in_process++;
	}
	fetch(batch);
	for (; started > 0; in_process--)
		pthread_join(fetchers[--started], NULL);
}

static void
answer_read(struct call *call, struct batch_read *batch)
{
	const Pb__BatchReadRequest *request = call->message.body;
	Pb__BatchReadResponse response = PB__BATCH_READ_RESPONSE__INIT;

	response.responses = xmalloc(batch->count * sizeof(Pb__BlobRead *));
	response.n_responses = batch->count;
	for (size_t i = 0; i < batch->count; i++) {
		struct reading *reading = &batch->readings[i];

		pb__blob_read__init(response.responses[i] = &reading->response);
		reading->response.digest = request->digests[i];
		reading->response.status = grpc_status_for(reading->result);
		if (reading->result == R_DONE) {
			reading->response.data = (ProtobufCBinaryData){ reading->data.size,
				(uint8_t *)reading->data.data };
			reply_count_hit(call->req, reading->tier);
		} else {
			metric_add(&call->req->protocol->metrics->misses, 1);
		}
	}
	grpc_reply(call, &response);
	free(response.responses);
}

static void
batch_read(struct call *call)
{
	const Pb__BatchReadRequest *request = call->message.body;
	struct batch_read batch = { &call->req->project, .count = request->n_digests };
	int64_t total = 0;

	if (!require_batch(call, request->digest_function, batch.count) ||
	    !blob_require_digests(call, request->digests, batch.count))
		return;
	for (size_t i = 0; i < batch.count; i++)
		total += min64(request->digests[i]->size_bytes, BATCH_MAX + 1);
	if (total > BATCH_MAX) {
		reply_error(call->req, 400, "A batch may hold 64 MiB at most; use ByteStream");
		return;
	}

	enum result result = share_take(&call->message.share, total + (int64_t)batch.count * 512);
	if (result != R_DONE) {
		reply_fault(call->req, result);
		return;
	}
	batch.readings = xcalloc(batch.count, sizeof(*batch.readings));
	for (size_t i = 0; i < batch.count; i++)
		blob_from_digest(&batch.readings[i].blob, request->digests[i]);
	load_all(&batch);
	answer_read(call, &batch);
	for (size_t i = 0; i < batch.count; i++)
		buf_free(&batch.readings[i].data);
	free(batch.readings);
}

static void
write_blob(struct writer *writer, const struct project *project, const Pb__BlobUpdate *update)
{
	struct intake intake;
	struct blob blob;

	if (!blob_from_digest(&blob, update->digest) ||
	    (update->compressor != 0 && update->compressor != COMPRESSOR_ZSTD) ||
	    (update->compressor == 0 && blob.size != (int64_t)update->data.len)) {
		*writer = (struct writer){ .result = R_MISMATCH, .temp.fd = -1 };
		return;
	}
	intake_begin(&intake, writer, project, &blob, update->compressor == COMPRESSOR_ZSTD);
	intake_add(&intake, update->data.data, update->data.len);
	intake_end(&intake);
	if (writer->result != R_DONE)
		writer_free(writer);
}

static void
update_group(const struct project *project, Pb__BlobUpdate *const *updates,
    Pb__BlobUpdated *outcomes, size_t count)
{
	struct writer *writers = xmalloc(count * sizeof(*writers));

	for (size_t i = 0; i < count; i++)
		write_blob(&writers[i], project, updates[i]);
	writer_publish(writers, count);
	for (size_t i = 0; i < count; i++) {
		pb__blob_updated__init(&outcomes[i]);
		outcomes[i].digest = updates[i]->digest;
		outcomes[i].status = grpc_status_for(writers[i].result);
		writer_free(&writers[i]);
	}
	free(writers);
}

static int64_t
expanded_size(const Pb__BatchUpdateRequest *request)
{
	int64_t total = 0;
	struct blob blob;

	for (size_t i = 0; i < request->n_requests; i++)
		if (request->requests[i]->compressor != 0 &&
		    blob_from_digest(&blob, request->requests[i]->digest))
			total += min64(blob.size, EXPANDED_MAX + 1);
	return total;
}

static void
batch_update(struct call *call)
{
	const Pb__BatchUpdateRequest *request = call->message.body;
	Pb__BatchUpdateResponse response = PB__BATCH_UPDATE_RESPONSE__INIT;
	size_t count = request->n_requests;

	if (!require_batch(call, request->digest_function, count))
		return;
	if (expanded_size(request) > EXPANDED_MAX) {
		reply_error(
		    call->req, 400, "A batch may expand to 256 MiB at most; use ByteStream");
		return;
	}

	Pb__BlobUpdated *outcomes = xmalloc(count * sizeof(*outcomes));
	response.responses = xmalloc(count * sizeof(Pb__BlobUpdated *));
	for (size_t at = 0; at < count; at += GROUP_SIZE)
		update_group(&call->req->project, request->requests + at, outcomes + at,
		    (size_t)min64((int64_t)(count - at), GROUP_SIZE));
	for (; response.n_responses < count; response.n_responses++)
		response.responses[response.n_responses] = &outcomes[response.n_responses];
	grpc_reply(call, &response);
	free(response.responses);
	free(outcomes);
}

void
reapi_find_missing_blobs(struct request *req)
{
	grpc_serve(req, &pb__find_missing_request__descriptor, CALL_ON_INSTANCE, find_missing);
}

void
reapi_batch_read_blobs(struct request *req)
{
	grpc_serve(req, &pb__batch_read_request__descriptor, CALL_ON_INSTANCE, batch_read);
}

void
reapi_batch_update_blobs(struct request *req)
{
	grpc_serve(req, &pb__batch_update_request__descriptor, CALL_ON_INSTANCE, batch_update);
}
