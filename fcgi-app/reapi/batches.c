/* The calls of ContentAddressableStorage that take many blobs at once. */
#include <stdlib.h>

#include "base/thread.h"
#include "budget.h"
#include "reapi/blob.h"
#include "reapi/reapi.h"
#include "settings/settings.h"
#include "store/objects/presence.h"

/* Fields that reapi.proto has in comments. */
#define REQUEST_ITEMS 2
#define RESPONSE_ITEMS 1
#define MISSING_DIGESTS 2
#define BLOB_DATA 2

#define BATCH_BLOBS_MAX 100000

/* Far beyond that, it is the size of the message that is refused. */
#define MESSAGE_ITEMS_MAX 1000000

/* Blobs that are looked up, read, or synced and committed together. */
#define FIND_GROUP 128
#define READ_GROUP 64
#define WRITE_GROUP 1024

/* Threads that fetch the blobs of one batch from S3. */
#define FETCHERS 16

/* What the compressed blobs of one batch may expand to. */
#define EXPANDED_MAX (4 * BATCH_MAX)

struct reading {
	struct blob blob;
	bool is_remote;    /* it is not on disk, so it is fetched into `data` first */
	struct spool data; /* `result` and `tier` are of that fetch */
	enum result result;
	enum tier tier;
};

/* One group of a BatchReadBlobs. */
struct batch_read {
	const struct project *project;
	struct reading *readings;
	size_t count;
	_Atomic size_t next;
	metric last_progress;
};

/* The number of items in the request, or -1 if it has been refused. */
static int64_t
require_batch(struct call *call, int32_t digest_function)
{
	int64_t count = field_count(span_of(&call->packed), REQUEST_ITEMS);

	if (count < 0)
		grpc_refuse_malformed(call);
	else if (count > BATCH_BLOBS_MAX)
		reply_error(call->req, count > MESSAGE_ITEMS_MAX ? 413 : 400,
		    "A batch may name 100,000 blobs at most");
	else if (blob_require_sha256(call, digest_function))
		return count;
	return -1;
}

/* Takes a group of digests off `rest`, and adds the missing to the reply. False for a bad one. */
static bool
find_group(struct spool *reply, const struct project *project, struct span *rest, size_t count,
    enum presence_mode mode)
{
	struct probe *probes = xmalloc(count * sizeof(*probes));
	struct span asked[FIND_GROUP];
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
	if (is_valid)
		presence_check(probes, probed, mode);
	for (size_t i = 0; i < probed && is_valid; i++) {
		if (!probe_found(&probes[i])) {
			field_begin(reply, MISSING_DIGESTS, asked[i].size);
			span_pour(asked[i], spool_add, reply);
		}
	}
	free(probes);
	return is_valid;
}

static void
find_missing(struct call *call)
{
	const Pb__FindMissingRequest *request = call->message;
	int64_t count = require_batch(call, request->digest_function);
	int64_t deadline = clock_steady() + settings.s3_lookup_timeout;
	struct span rest = span_of(&call->packed);
	struct spool reply = { 0 };
	bool is_valid = true;

	if (count < 0)
		return;

	/* Once S3 has had its time, what only it could know is missing, and will be uploaded. */
	for (int64_t at = 0; at < count && is_valid; at += FIND_GROUP)
		is_valid = find_group(&reply, &call->req->project, &rest,
		    (size_t)min64(count - at, FIND_GROUP),
		    clock_steady() < deadline ? PRESENCE_TRUST : PRESENCE_LOCAL);
	if (is_valid)
		grpc_reply_packed(call, span_of(&reply));
	else
		blob_refuse_digest(call);
	spool_free(&reply);
}

/* Gives up on the rest once S3 has given nothing for as long as one look-up may take. */
static void *
fetch(void *arg)
{
	struct batch_read *batch = arg;

	for (size_t i; (i = batch->next++) < batch->count;) {
		struct reading *reading = &batch->readings[i];
		int64_t began = clock_steady();

		if (!reading->is_remote ||
		    began - batch->last_progress >= settings.s3_lookup_timeout)
			continue;
		reading->result = blob_load(
		    &reading->data, batch->project, &reading->blob, false, &reading->tier);
		if (reading->result == R_DONE ||
		    clock_steady() - began < settings.s3_lookup_timeout)
			batch->last_progress = clock_steady();
	}
	return NULL;
}

static void
fetch_remote(struct batch_read *batch)
{
	static metric in_process; /* more would use up the look-ups that may wait for S3 at once */
	pthread_t fetchers[FETCHERS - 1];
	size_t absent = 0, started = 0;

	for (size_t i = 0; i < batch->count; i++) {
		struct reading *reading = &batch->readings[i];

		reading->is_remote = !blob_is_on_disk(batch->project, &reading->blob);
		absent += reading->is_remote;
	}
	batch->next = 0;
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

static void
answer_read(struct spool *reply, struct request *req, struct reading *reading)
{
	int64_t start = reply->size;

	begin_response(reply, &reading->blob, R_DONE, reading->blob.size);
	if (!reading->is_remote)
		reading->result =
		    blob_load(reply, &req->project, &reading->blob, false, &reading->tier);
	else if (reading->result == R_DONE && !span_pour(span_of(&reading->data), spool_add, reply))
		reading->result = R_FAILED;
	spool_free(&reading->data);

	if (reading->result == R_DONE) {
		reply_count_hit(req, reading->tier);
		return;
	}
	spool_truncate(reply, start);
	begin_response(reply, &reading->blob, reading->result, 0);
	metric_add(&req->protocol->metrics->misses, 1);
}

static bool
require_readable(struct call *call)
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
	}
	if (total > BATCH_MAX)
		reply_error(call->req, 400, "A batch may hold 64 MiB at most; use ByteStream");
	return total <= BATCH_MAX;
}

static bool
take_group(struct batch_read *batch, struct span *rest)
{
	struct span digest;
	struct blob blob;

	batch->count = 0;
	while (batch->count < READ_GROUP && field_find(rest, REQUEST_ITEMS, &digest) &&
	    blob_unpack(&blob, digest))
		batch->readings[batch->count++] = (struct reading){ blob, .result = R_MISSING };
	return batch->count > 0;
}

static void
batch_read(struct call *call)
{
	const Pb__BatchReadRequest *request = call->message;
	struct reading readings[READ_GROUP];
	struct batch_read batch = { &call->req->project, readings,
		.last_progress = clock_steady() };
	struct span rest = span_of(&call->packed);
	struct spool reply = { 0 };

	if (require_batch(call, request->digest_function) < 0 || !require_readable(call))
		return;
	while (reply.result == R_DONE && take_group(&batch, &rest)) {
		if (s3_is_configured())
			fetch_remote(&batch);

		/* Time spent on the disk is not time that S3 has wasted. */
		int64_t began = clock_steady();
		for (size_t i = 0; i < batch.count; i++)
			answer_read(&reply, call->req, &readings[i]);
		batch.last_progress += clock_steady() - began;
	}
	grpc_reply_packed(call, span_of(&reply));
	spool_free(&reply);
}

static void
write_blob(struct writer *writer, const struct project *project, struct span packed)
{
	Pb__BlobUpdate *update = message_unpack(&pb__blob_update__descriptor, packed);
	struct intake intake;
	struct span data;
	struct blob blob;

	if (update == NULL || !blob_from_digest(&blob, update->digest) ||
	    !field_last(packed, BLOB_DATA, &data) ||
	    (update->compressor != 0 && update->compressor != COMPRESSOR_ZSTD) ||
	    (update->compressor == 0 && blob.size != data.size)) {
		*writer = (struct writer){ .result = R_MISMATCH, .temp.fd = -1 };
	} else {
		intake_begin(
		    &intake, writer, project, &blob, update->compressor == COMPRESSOR_ZSTD);
		intake_add(&intake, data);
		intake_end(&intake);
		if (writer->result != R_DONE)
			writer_free(writer);
	}
	message_free(update);
}

static void
answer_update(struct spool *reply, struct span packed, enum result result)
{
	Pb__BlobUpdate *update = message_unpack(&pb__blob_update__descriptor, packed);
	Pb__BlobUpdated outcome = PB__BLOB_UPDATED__INIT;

	outcome.digest = update != NULL ? update->digest : NULL;
	outcome.status = grpc_status_for(result);
	message_pack_field(reply, RESPONSE_ITEMS, &outcome);
	message_free(update);
}

/* Takes up to `room` blobs off `rest`, stores them, and adds their outcomes to the reply. */
static void
update_group(struct spool *reply, const struct project *project, struct span *rest, size_t room)
{
	struct writer *writers = xmalloc(room * sizeof(*writers));
	struct span again = *rest, packed;
	size_t count = 0;

	while (count < room && field_find(rest, REQUEST_ITEMS, &packed))
		write_blob(&writers[count++], project, packed);
	writer_publish(writers, count);
	for (size_t i = 0; i < count; i++) {
		if (field_find(&again, REQUEST_ITEMS, &packed))
			answer_update(reply, packed, writers[i].result);
		writer_free(&writers[i]);
	}
	free(writers);
}

/* Checks the whole batch before any of it is stored, and takes the memory for one group. */
static bool
require_storable(struct call *call, int64_t count)
{
	struct span rest = span_of(&call->packed), packed;
	int64_t expanded = 0, largest = 0;
	struct blob blob;

	while (field_find(&rest, REQUEST_ITEMS, &packed)) {
		Pb__BlobUpdate *update = message_unpack(&pb__blob_update__descriptor, packed);

		if (update == NULL) {
			grpc_refuse_malformed(call);
			return false;
		}
		if (update->compressor != 0 && blob_from_digest(&blob, update->digest)) {
			expanded += min64(blob.size, EXPANDED_MAX + 1);
			largest = max64(largest, min64(blob.size, BUDGET / 2));
		}
		message_free(update);
	}
	if (expanded > EXPANDED_MAX)
		reply_error(
		    call->req, 400, "A batch may expand to 256 MiB at most; use ByteStream");
	else if (budget_take(min64(count, WRITE_GROUP) * (int64_t)sizeof(struct writer) +
	             largest) != R_DONE)
		reply_fault(call->req, R_BUSY);
	else
		return true;
	return false;
}

static void
batch_update(struct call *call)
{
	const Pb__BatchUpdateRequest *request = call->message;
	int64_t count = require_batch(call, request->digest_function);
	struct span rest = span_of(&call->packed);
	struct spool reply = { 0 };

	if (count < 0 || !require_storable(call, count))
		return;
	for (int64_t at = 0; at < count; at += WRITE_GROUP)
		update_group(
		    &reply, &call->req->project, &rest, (size_t)min64(count - at, WRITE_GROUP));
	budget_release();
	grpc_reply_packed(call, span_of(&reply));
	spool_free(&reply);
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
