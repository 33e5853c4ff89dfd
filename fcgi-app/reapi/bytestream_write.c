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

/* Takes in the messages to the end of the stream. On false, the call has been refused. */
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
			reply_fault(call->req, intake->result);
			return false;
		}
		*received += data.size;
		is_finished = request->finish_write;
	} while ((result = grpc_next(call)) == R_DONE);

	if (result == R_MISSING && !is_finished)
		reply_error(call->req, 400, "The write ended without finish_write");
	return result == R_MISSING && is_finished;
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
	intake_begin(&intake, &writer, &call->req->project, &resource->blob, resource->is_zstd);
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
		reply_fault(call->req, writer.result);
}

/* Nothing is kept of a write that broke off, so there are only two answers. */
static void
query_write(struct call *call)
{
	const struct blob *blob = &call->resource.blob;
	struct probe probe = { .size = blob->size, .presence = PRESENCE_DISK };

	blob_key(&probe.key, &call->req->project, blob);
	if (!blob_is_empty(blob))
		presence_check(&probe, 1, PRESENCE_TRUST);

	bool is_complete = probe_found(&probe);
	reply_status(call,
	    !is_complete                 ? 0
	        : call->resource.is_zstd ? -1
	                                 : blob->size,
	    is_complete);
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
