/* BatchReadBlobs. */
#include "base/thread.h"
#include "reapi/batch.h"
#include "settings/settings.h"

/* Blobs that are read together. */
#define READ_GROUP 64

/* Threads that fetch the blobs of one batch from S3. */
#define FETCHERS 16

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

	if (batch_require(call, request->digest_function) < 0 || !require_readable(call))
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

void
reapi_batch_read_blobs(struct request *req)
{
	grpc_serve(req, &pb__batch_read_request__descriptor, CALL_ON_INSTANCE, batch_read);
}
