#include "reapi/status.h"

#include "base/text.h"
#include "reapi/reapi.h"

#define MESSAGE_HEADER "X-Larder-Grpc-Message"

/* What is too large is INVALID_ARGUMENT, since clients try again after RESOURCE_EXHAUSTED. */
static enum grpc_code
code_for(int status)
{
	switch (status) {
	case 401:
		return GRPC_UNAUTHENTICATED;
	case 402:
	case 403:
		return GRPC_PERMISSION_DENIED;
	case 404:
		return GRPC_NOT_FOUND;
	case 408:
		return GRPC_DEADLINE_EXCEEDED;
	case 429:
	case 507:
		return GRPC_RESOURCE_EXHAUSTED;
	case 416:
		return GRPC_OUT_OF_RANGE;
	case 501:
		return GRPC_UNIMPLEMENTED;
	case 503:
		return GRPC_UNAVAILABLE;
	default:
		return status < 500 ? GRPC_INVALID_ARGUMENT : GRPC_INTERNAL;
	}
}

bool
grpc_is_call(const struct request *req)
{
	const char *type =
	    request_param(req, "HTTP_CONTENT_TYPE") ?: request_param(req, "CONTENT_TYPE");

	return type != NULL && text_after(type, TYPE_GRPC) != NULL;
}

void
grpc_refuse(struct request *req, int status, const char *message)
{
	if (!grpc_is_call(req)) {
		reply_message(req, status, message);
		return;
	}
	if (status == 402)
		reply_header(req, "tuist-refusal-reason", "payment_required");
	if (request_param(req, "HTTP_GRPC_ENCODING") != NULL)
		reply_header(req, "grpc-accept-encoding", "identity");
	buf_printf(&req->head,
	    "Content-Type: " TYPE_GRPC "\r\n" STATUS_HEADER ": %d\r\n" MESSAGE_HEADER ": ",
	    code_for(status));
	percent_encode(&req->head, message, " ,;:/='");
	buf_puts(&req->head, "\r\n");
	reply_hand_over(req, status, 0);
}

struct protocol grpc_protocol = { "grpc", grpc_refuse };

void
grpc_refuse_unknown(struct request *req, int status, const char *message)
{
	if (status == 404 && grpc_is_call(req))
		grpc_refuse(req, 501, "Larder is a cache, and does not serve this call");
	else
		grpc_refuse(req, status, message);
}

Pb__Status *
grpc_status_for(enum result result)
{
#define STATUS(code, message)                                                             \
	{                                                                                 \
		PROTOBUF_C_MESSAGE_INIT(&pb__status__descriptor), code, (char *)(message) \
	}
	static Pb__Status statuses[] = {
		[R_DONE] = STATUS(GRPC_OK, ""),
		[R_EXISTS] = STATUS(GRPC_OK, ""),
		[R_MISSING] = STATUS(GRPC_NOT_FOUND, ""),
		[R_MISMATCH] =
		    STATUS(GRPC_INVALID_ARGUMENT, "The data does not match a valid digest"),
		[R_CUT] = STATUS(GRPC_INVALID_ARGUMENT, "The data was cut short"),
		[R_TIMEOUT] = STATUS(GRPC_DEADLINE_EXCEEDED, "Timed out"),
		[R_TOO_LARGE] = STATUS(GRPC_INVALID_ARGUMENT, "The blob is too large"),
		[R_TOO_MANY] = STATUS(GRPC_RESOURCE_EXHAUSTED, "Too much is in flight"),
		[R_FULL] = STATUS(GRPC_RESOURCE_EXHAUSTED, "The cache's disk is full"),
		[R_BUSY] = STATUS(GRPC_UNAVAILABLE, "The cache cannot do this now; try again"),
		[R_FAILED] = STATUS(GRPC_INTERNAL, "The cache's storage failed; its log says why"),
	};

	return &statuses[result];
}
