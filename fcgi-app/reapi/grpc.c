#include "reapi/grpc.h"

#include <stdlib.h>
#include <string.h>

#include "auth/auth.h"
#include "auth/scope.h"
#include "base/file.h"
#include "base/text.h"
#include "server.h"
#include "settings/settings.h"

/* This much of a message is read before its sender is known: enough for the name it starts with. */
#define PEEK_SIZE (4 * KiB)

/* A build event has its instance name last, so all of the first is read, up to this much. */
#define FIRST_EVENT_MAX (256 * KiB)
#define EVENT_INSTANCE 6

/* Gathers the small pieces of a message. A large one is sent from where it is, with those. */
struct outlet {
	ProtobufCBuffer buffer;
	struct request *req;
	bool is_open;
	bool is_last; /* then its last bytes end the reply, which spares a second send */
	size_t unsent, size;
	unsigned char data[4 * KiB];
};

static enum result
read_exactly(struct request *req, void *to, size_t size)
{
	size_t count = 0;
	enum result result = size > 0 ? request_read(req, to, size, &count) : R_DONE;

	return result == R_DONE && count < size ? R_CUT : result;
}

static enum result
reject(struct request *req, int status, const char *message)
{
	reply_error(req, status, message);
	return R_FAILED;
}

static enum result
refuse_fault(struct request *req, enum result result)
{
	if (result != R_DONE)
		reply_fault(req, result);
	return result;
}

static enum result
read_head(struct call *call, size_t *size)
{
	struct request *req = call->req;
	unsigned char bytes[FRAME_HEAD_SIZE];
	struct frame_head head;
	size_t count;

	if (call->silence > 0)
		conn_allow_silence(req->conn, call->silence);

	enum result result = request_read(req, bytes, sizeof(bytes), &count);
	if (call->silence > 0)
		conn_allow_silence(req->conn, 0);
	if (call->silence > 0 && result != R_DONE)
		result = R_BUSY; /* it gave way, or the process is stopping */
	if (result == R_DONE && count == 0)
		return R_MISSING;
	if (result != R_DONE || count < sizeof(bytes))
		return refuse_fault(req, result != R_DONE ? result : R_CUT);

	const char *encoding = request_param(req, "HTTP_GRPC_ENCODING") ?: "identity";
	if (!frame_head_parse(&head, bytes) ||
	    (head.is_compressed && text_equal(encoding, "identity")))
		return reject(req, 400, "Malformed frame");
	if (head.is_compressed)
		return reject(req, 501, "Messages cannot be compressed; blobs can, with zstd");
	if (head.size > (req->is_write || call->silence > 0 ? MESSAGE_MAX : QUERY_MAX))
		return reject(req, 413, "A message may be 72 MiB at most, or 16 MiB to read");
	*size = (size_t)head.size;
	return R_DONE;
}

void
grpc_refuse_malformed(struct call *call)
{
	if (call->packed.result != R_DONE)
		reply_fault(call->req, call->packed.result);
	else
		reply_error(call->req, 400, "Malformed message");
}

static enum result
read_in_chunks(struct call *call, size_t size)
{
	char *chunk = xmalloc(FILE_CHUNK);
	enum result result = R_DONE;

	for (size_t step; size > 0 && result == R_DONE; size -= step) {
		step = (size_t)min64((int64_t)size, FILE_CHUNK);
		if ((result = read_exactly(call->req, chunk, step)) == R_DONE &&
		    !spool_add(&call->packed, chunk, step))
			result = call->packed.result;
	}
	free(chunk);
	return result;
}

/* Reads the `size` bytes that the message still lacks, and unpacks it. */
static enum result
read_body(struct call *call, const ProtobufCMessageDescriptor *type, size_t size)
{
	void *to = spool_extend(&call->packed, size);
	enum result result =
	    to != NULL ? read_exactly(call->req, to, size) : read_in_chunks(call, size);

	if (result != R_DONE)
		return refuse_fault(call->req, result);
	if ((call->message = message_unpack(type, span_of(&call->packed))) != NULL)
		return R_DONE;
	grpc_refuse_malformed(call);
	return R_FAILED;
}

static void
free_message(struct call *call)
{
	message_free(call->message);
	call->message = NULL;
	spool_free(&call->packed);
}

enum result
grpc_next(struct call *call)
{
	const ProtobufCMessageDescriptor *type = ((ProtobufCMessage *)call->message)->descriptor;
	size_t size;

	free_message(call);
	enum result result = read_head(call, &size);
	return result == R_DONE ? read_body(call, type, size) : result;
}

static bool
find_project(struct request *req, const char *instance)
{
	const char *account = request_param(req, "HTTP_X_TUIST_ACCOUNT_HANDLE");
	struct project scope;
	bool has_token = true;

	if (*instance == '\0')
		instance = request_param(req, "HTTP_X_TUIST_PROJECT_HANDLE") ?: "";
	scope.name[0] = '\0';
	if (!instance_is_complete(instance, account))
		has_token = request_param(req, "HTTP_AUTHORIZATION") != NULL &&
		    scope_of(&scope, request_param(req, "HTTP_AUTHORIZATION"));
	if (instance_parse(&req->project, instance, account, &scope))
		return true;
	if (has_token)
		reply_error(req, 400,
		    "The instance name must be ACCOUNT/PROJECT, as in --remote_instance_name=acme/app "
		    "and --bes_instance_name=acme/app");
	else
		reply_error(req, 401, "The call has no valid token, and names no project");
	return false;
}

static bool
authorise(struct call *call, unsigned shape, const char *name)
{
	struct request *req = call->req;
	bool is_resource = (shape & CALL_ON_RESOURCE) != 0;

	if (is_resource && !resource_parse(&call->resource, name)) {
		reply_error(req, 400, resource_fault(name));
		return false;
	}
	return find_project(req, is_resource ? call->resource.instance : name) &&
	    auth_require(req) && server_admit(req);
}

/* Tuist's headers come first, and spare reading the event before its sender is known. */
static enum result
read_first_event(struct call *call, const ProtobufCMessageDescriptor *type, size_t size)
{
	char name[RESOURCE_NAME_MAX];
	struct span text;

	if (request_param(call->req, "HTTP_X_TUIST_PROJECT_HANDLE") != NULL)
		return authorise(call, CALL_ON_EVENTS, "") ? read_body(call, type, size) : R_FAILED;
	if (size > FIRST_EVENT_MAX)
		return reject(call->req, 413, "The first event may be 256 KiB at most");
	if (read_body(call, type, size) != R_DONE)
		return R_FAILED;
	if (!field_last(span_of(&call->packed), EVENT_INSTANCE, &text) ||
	    !span_text(name, sizeof(name), text))
		return reject(call->req, 400, "The instance name must be short text");
	return authorise(call, CALL_ON_EVENTS, name) ? R_DONE : R_FAILED;
}

/*
 * The project is the one that the message starts by naming, which is where every encoder puts it.
 * So a message with a wrong token is refused before the rest of it is read.
 */
static enum result
read_named(struct call *call, const ProtobufCMessageDescriptor *type, unsigned shape, size_t size)
{
	struct request *req = call->req;
	unsigned char start[PEEK_SIZE];
	char name[RESOURCE_NAME_MAX];
	size_t peeked = size < sizeof(start) ? size : sizeof(start);
	enum result result;

	if ((result = read_exactly(req, start, peeked)) != R_DONE)
		return refuse_fault(req, result);

	bool is_named = wire_first_name(name, start, peeked);
	if (!authorise(call, shape, is_named ? name : ""))
		return R_FAILED;
	spool_add(&call->packed, start, peeked);
	if ((result = read_body(call, type, size - peeked)) != R_DONE || is_named)
		return result;

	/* A name that was not understood must not lead to the default project. */
	struct span late;
	return field_last(span_of(&call->packed), 1, &late) && late.size == 0
	    ? R_DONE
	    : reject(req, 400, "The instance name must be short text, and the first field");
}

static enum result
read_first(struct call *call, const ProtobufCMessageDescriptor *type, unsigned shape)
{
	struct request *req = call->req;
	bool is_open = (shape & CALL_IS_OPEN) != 0;
	size_t size = 0;

	if (!is_open && request_param(req, "HTTP_AUTHORIZATION") == NULL &&
	    (req->is_write || settings.public_read == NULL))
		return reject(req, 401, "Missing Authorization header");

	enum result result = read_head(call, &size);
	if (result != R_DONE)
		return result == R_MISSING ? reject(req, 400, "The call has no message") : result;
	if (is_open)
		return size <= PEEK_SIZE ? read_body(call, type, size)
		                         : reject(req, 413, "The message is too large");
	return (shape & CALL_ON_EVENTS) != 0 ? read_first_event(call, type, size)
	                                     : read_named(call, type, shape, size);
}

void
grpc_serve(struct request *req, const ProtobufCMessageDescriptor *type, unsigned shape,
    void (*handle)(struct call *call))
{
	struct call call = { req };
	size_t size;

	enum result result = grpc_is_call(req) ? read_first(&call, type, shape)
	                                       : reject(req, 415, "This route takes gRPC");
	if (result == R_DONE && (shape & CALL_STREAMS_IN) == 0) {
		result = read_head(&call, &size);
		result = result == R_MISSING ? R_DONE
		    : result == R_DONE       ? reject(req, 400, "This call takes one message")
		                             : result;
	}
	if (result == R_DONE)
		handle(&call);
	free_message(&call);
}

/* With no length, since some clients would stop at it and never read the trailers. */
static void
begin(struct request *req)
{
	if (req->status != 0)
		return;
	reply_header(req, STATUS_HEADER, "0");
	reply_begin(req, 200, TYPE_GRPC, -1);
}

static void
flush(struct outlet *outlet, const void *more, size_t size)
{
	if (outlet->size + size == 0)
		return;
	outlet->unsent -= outlet->size + size;
	outlet->is_open = outlet->is_open &&
	    reply_write_both(outlet->req, (struct iovec){ outlet->data, outlet->size },
	        (struct iovec){ (void *)more, size }, outlet->is_last && outlet->unsent == 0);
	outlet->size = 0;
}

static void
append(ProtobufCBuffer *buffer, size_t size, const uint8_t *data)
{
	struct outlet *outlet = (struct outlet *)buffer;

	if (size > sizeof(outlet->data) - outlet->size) {
		flush(outlet, data, size);
	} else if (size > 0) {
		memcpy(outlet->data + outlet->size, data, size);
		outlet->size += size;
	}
}

static bool
append_sink(void *outlet, const void *data, size_t size)
{
	append(outlet, size, data);
	return ((struct outlet *)outlet)->is_open;
}

static void
begin_frame(struct outlet *outlet, struct request *req, size_t size, bool is_last)
{
	begin(req);
	outlet->buffer.append = append;
	outlet->req = req;
	outlet->is_open = true;
	outlet->is_last = is_last;
	outlet->unsent = FRAME_HEAD_SIZE + size;
	outlet->size = FRAME_HEAD_SIZE;
	frame_head_write(outlet->data, size);
}

static bool
send_message(struct call *call, const void *message, bool is_last)
{
	struct outlet outlet;

	begin_frame(&outlet, call->req, protobuf_c_message_get_packed_size(message), is_last);
	protobuf_c_message_pack_to_buffer(message, &outlet.buffer);
	flush(&outlet, NULL, 0);
	return outlet.is_open;
}

/* A request that could not be read to its end has an incomplete reply, so that is refused too. */
static bool
send_packed(struct call *call, struct span packed, bool is_last)
{
	struct outlet outlet;

	if (refuse_fault(call->req, call->packed.result) != R_DONE ||
	    refuse_fault(call->req, packed.spool->result) != R_DONE)
		return false;
	begin_frame(&outlet, call->req, (size_t)packed.size, is_last);
	outlet.is_open = span_pour(packed, append_sink, &outlet);
	flush(&outlet, NULL, 0);
	return outlet.is_open;
}

bool
grpc_send(struct call *call, const void *message)
{
	return send_message(call, message, false);
}

bool
grpc_send_packed(struct call *call, struct span packed)
{
	return send_packed(call, packed, false);
}

void
grpc_end(struct call *call)
{
	begin(call->req);
	reply_end(call->req);
}

void
grpc_reply(struct call *call, const void *message)
{
	send_message(call, message, true);
}

void
grpc_reply_packed(struct call *call, struct span packed)
{
	send_packed(call, packed, true);
}
