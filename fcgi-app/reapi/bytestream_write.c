/* ByteStream.Write and QueryWriteStatus: one blob of any size, plain or in zstd. */
#include "base/text.h"
#include "reapi/intake.h"
#include "reapi/reapi.h"
#include "store/objects/presence.h"

#define WRITE_DATA 10 /* in reapi.proto */

static void
reply_status(struct call *call, int64_t committed_size, bool is_complete)
{
	Pb__WriteStatus status = PB__WRITE_STATUS__INIT;

	status.committed_size = committed_size;
	status.complete = is_complete;
	grpc_reply(call, &status);
}

static bool
is_present(struct call *call, struct probe *probe)
{
	const struct blob *blob = &call->resource.blob;

	*probe = (struct probe){ .size = blob->size, .presence = PRESENCE_DISK };
	blob_key(&probe->key, &call->req->project, blob);
	if (!blob_is_empty(blob))
		presence_check(probe, 1, PRESENCE_TRUST);
	return probe_found(probe);
}

static int64_t
size_if_stored(const struct resource *resource)
{
	return resource->is_zstd ? -1 : resource->blob.size;
}

/* A write that leaves out the start or the end of its blob succeeds if that is stored already. */
static void
answer_partial(struct call *call, const char *otherwise)
{
	struct probe probe;

	if (is_present(call, &probe) &&
	    (blob_is_empty(&call->resource.blob) || presence_is_stored(&probe.key)))
		reply_status(call, size_if_stored(&call->resource), false);
	else
		reply_error(call->req, 400, otherwise);
}

static void
refuse(struct call *call, const struct intake *intake, enum result result)
{
	if (intake->refusal != NULL)
		reply_error(call->req, 400, intake->refusal);
	else
		reply_fault(call->req, result);
}

/* Takes in the messages to the end of the stream. On false, the call has been answered. */
static bool
receive(struct call *call, struct intake *intake, int64_t *received)
{
	char name[RESOURCE_NAME_MAX];
	bool is_finished = false;
	enum result result;

	text_copy(name, sizeof(name), ((Pb__WriteRequest *)call->message)->resource_name);
	do {
		const Pb__WriteRequest *request = call->message;
		struct span data;

		if (!field_last(span_of(&call->packed), WRITE_DATA, &data)) {
			grpc_refuse_malformed(call);
			return false;
		}
		if (is_finished || request->write_offset != *received ||
		    (request->resource_name[0] != '\0' &&
		        !text_equal(request->resource_name, name))) {
			reply_error(call->req, 400,
			    "A write must run from offset 0 to finish_write, under one name");
			return false;
		}
		if (intake_add(intake, data) != R_DONE) {
			refuse(call, intake, intake->result);
			return false;
		}
		*received += data.size;
		is_finished = request->finish_write;
	} while ((result = grpc_next(call)) == R_DONE);

	if (result == R_MISSING && !is_finished)
		answer_partial(call, "The write ended without finish_write");
	return result == R_MISSING && is_finished;
}

static void
skip_write(struct call *call)
{
	enum result result;

	while ((result = grpc_next(call)) == R_DONE)
		continue;
	if (result == R_MISSING)
		answer_partial(call, "A write must start at offset 0");
}

static void
write_blob(struct call *call)
{
	const struct resource *resource = &call->resource;
	struct intake intake;
	struct writer writer;
	int64_t received = 0;

	if (!resource->is_upload) {
		reply_error(call->req, 400, "A write needs a name with uploads/UUID");
		return;
	}
	if (((Pb__WriteRequest *)call->message)->write_offset != 0) {
		skip_write(call);
		return;
	}
	intake_begin(&intake, &writer, call->req, &resource->blob,
	    resource->is_zstd ? ENCODING_ZSTD : ENCODING_PLAIN);
	bool is_received = receive(call, &intake, &received);
	if (!is_received)
		intake.result = R_CUT;
	intake_end(&intake);

	bool was_there = writer.result == R_EXISTS;
	if (writer.result == R_DONE)
		writer_publish(&writer, 1);
	writer_free(&writer);
	if (writer.result == R_DONE || writer.result == R_EXISTS)
		reply_status(call, was_there && resource->is_zstd ? -1 : received, false);
	else if (is_received)
		refuse(call, &intake, writer.result);
}

/* Nothing is kept of a write that broke off, so there are only two answers. */
static void
query_write(struct call *call)
{
	struct probe probe;
	bool is_complete = is_present(call, &probe);

	reply_status(call, is_complete ? size_if_stored(&call->resource) : 0, is_complete);
}

void
bytestream_write(struct request *req)
{
	grpc_serve(
	    req, &pb__write_request__descriptor, CALL_ON_RESOURCE | CALL_STREAMS_IN, write_blob);
}

void
bytestream_query_write_status(struct request *req)
{
	grpc_serve(req, &pb__named__descriptor, CALL_ON_RESOURCE, query_write);
}
