/*
 * gRPC over FastCGI. A call is a POST whose bodies are framed messages. Its status belongs in
 * trailers, which FastCGI lacks, so it goes in headers that the front server turns into trailers.
 * It is therefore fixed before the first message: a reply that fails later is broken off.
 *
 * Calls are refused with reply_error and an HTTP status, like any other request.
 */
#ifndef LARDER_GRPC_H
#define LARDER_GRPC_H

#include "reapi/message.h"
#include "reapi/status.h"
#include "reapi/wire.h"
#include "reply.h"

/* A call whose first message has been read, and whose project is authorised. */
struct call {
	struct request *req;
	struct spool packed;      /* the message */
	void *message;            /* its small fields, as a Pb__... */
	struct resource resource; /* of a ByteStream call */
	int64_t silence;          /* if not 0, how long grpc_next may wait for a message to begin */
};

enum call_shape {
	CALL_ON_INSTANCE = 0,
	CALL_ON_RESOURCE = 1 << 0, /* field 1 is a resource name */
	CALL_STREAMS_IN = 1 << 1,  /* more messages may follow the first */
	CALL_IS_OPEN = 1 << 2,     /* it is small, and needs neither a project nor a token */
	CALL_ON_EVENTS = 1 << 3,   /* field 6 is the instance name */
};

/* Reads the first message, authorises, and has `handle` answer. */
void grpc_serve(struct request *req, const ProtobufCMessageDescriptor *type, unsigned shape,
    void (*handle)(struct call *call));

/* Reads the next message in place of the last. R_MISSING at the end; other faults are refused. */
enum result grpc_next(struct call *call);

/* grpc_reply sends the last message. Any before it go with grpc_send; grpc_end sends none. */
void grpc_reply(struct call *call, const void *message);
void grpc_reply_packed(struct call *call, struct span packed);
bool grpc_send(struct call *call, const void *message);
bool grpc_send_packed(struct call *call, struct span packed);
void grpc_end(struct call *call);

/* Refuses a call whose message could not be read. */
void grpc_refuse_malformed(struct call *call);

#endif
