/* BatchUpdateBlobs. */
#include <stdlib.h>

#include "budget.h"
#include "reapi/batch.h"
#include "reapi/intake.h"

/* Blobs that are committed together. */
#define WRITE_GROUP 1024

/* What the compressed blobs of one batch may expand to. */
#define EXPANDED_MAX (4 * BATCH_MAX)

/* Returns a message, if there is one that says more than the writer's result. */
static const char *
write_blob(struct writer *writer, const struct request *req, struct span packed)
{
	Pb__BlobUpdate *update = message_unpack(&pb__blob_update__descriptor, packed);
	const char *refusal = NULL;
	struct intake intake;
	struct span data;
	struct blob blob;

	if (update == NULL || !blob_from_digest(&blob, update->digest) ||
	    !field_last(packed, BLOB_DATA, &data) ||
	    (update->compressor != 0 && update->compressor != COMPRESSOR_ZSTD) ||
	    (update->compressor == 0 && blob.size != data.size)) {
		*writer = (struct writer){ .result = R_MISMATCH, .temp.fd = -1 };
		if (update != NULL && update->digest != NULL &&
		    hash_is_foreign(update->digest->hash))
			refusal = SHA256_ONLY;
		else if (update != NULL && update->compressor > COMPRESSOR_ZSTD)
			refusal = ZSTD_ONLY;
	} else {
		intake_begin(&intake, writer, req, &blob,
		    update->compressor == COMPRESSOR_ZSTD ? ENCODING_ZSTD_IN_BUDGET
		                                          : ENCODING_PLAIN);
		intake_add(&intake, data);
		intake_end(&intake);
		refusal = intake.refusal;
		if (writer->result != R_DONE)
			writer_free(writer);
	}
	message_free(update);
	return refusal;
}

static void
answer_update(struct spool *reply, struct span packed, enum result result, const char *refusal)
{
	Pb__BlobUpdate *update = message_unpack(&pb__blob_update__descriptor, packed);
	Pb__BlobUpdated outcome = PB__BLOB_UPDATED__INIT;
	Pb__Status status = *grpc_status_for(result);

	status.message = (char *)refusal ?: status.message;
	outcome.digest = update != NULL ? update->digest : NULL;
	outcome.status = &status;
	message_pack_field(reply, RESPONSE_ITEMS, &outcome);
	message_free(update);
}

/* Takes up to `room` blobs off `rest`, stores them, and adds their outcomes to the reply. */
static void
update_group(struct spool *reply, const struct request *req, struct span *rest, size_t room)
{
	struct writer *writers = xmalloc(room * sizeof(*writers));
	const char **refusals = xmalloc(room * sizeof(*refusals));
	struct span again = *rest, packed;
	size_t count = 0;

	for (; count < room && field_find(rest, REQUEST_ITEMS, &packed); count++)
		refusals[count] = write_blob(&writers[count], req, packed);
	writer_publish(writers, count);
	for (size_t i = 0; i < count; i++) {
		if (field_find(&again, REQUEST_ITEMS, &packed))
			answer_update(reply, packed, writers[i].result, refusals[i]);
		writer_free(&writers[i]);
	}
	free(refusals);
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
			largest = max64(largest, expander_cost(blob.size));
		}
		message_free(update);
	}
	if (expanded > EXPANDED_MAX)
		reply_error(
		    call->req, 400, "A batch may expand to 256 MiB at most; use ByteStream");
	else if (budget_take(
	             min64(min64(count, WRITE_GROUP) * (int64_t)sizeof(struct writer) + largest,
	                 BUDGET)) != R_DONE)
		reply_fault(call->req, R_BUSY);
	else
		return true;
	return false;
}

static void
batch_update(struct call *call)
{
	const Pb__BatchUpdateRequest *request = call->message;
	int64_t count = batch_require(call, request->digest_function);
	struct span rest = span_of(&call->packed);
	struct spool reply = { 0 };

	if (count < 0 || !require_storable(call, count))
		return;
	for (int64_t at = 0; at < count; at += WRITE_GROUP)
		update_group(&reply, call->req, &rest, (size_t)min64(count - at, WRITE_GROUP));
	budget_release();
	grpc_reply_packed(call, span_of(&reply));
	spool_free(&reply);
}

void
reapi_batch_update_blobs(struct request *req)
{
	grpc_serve(req, &pb__batch_update_request__descriptor, CALL_ON_INSTANCE, batch_update);
}
