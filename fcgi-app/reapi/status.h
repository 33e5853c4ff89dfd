/* gRPC's statuses, and how an HTTP status or a result of the store becomes one. */
#ifndef LARDER_GRPC_STATUS_H
#define LARDER_GRPC_STATUS_H

#include "reapi/message.h"
#include "request.h"

#define TYPE_GRPC "application/grpc"
#define STATUS_HEADER "X-Larder-Grpc-Status"

enum grpc_code {
	GRPC_OK = 0,
	GRPC_INVALID_ARGUMENT = 3,
	GRPC_DEADLINE_EXCEEDED = 4,
	GRPC_NOT_FOUND = 5,
	GRPC_PERMISSION_DENIED = 7,
	GRPC_RESOURCE_EXHAUSTED = 8,
	GRPC_ABORTED = 10,
	GRPC_OUT_OF_RANGE = 11,
	GRPC_UNIMPLEMENTED = 12,
	GRPC_INTERNAL = 13,
	GRPC_UNAVAILABLE = 14,
	GRPC_UNAUTHENTICATED = 16,
};

bool grpc_is_call(const struct request *req);
void grpc_refuse(struct request *req, int status, const char *message);

/* For one blob of a batch. */
Pb__Status *grpc_status_for(enum result result);

#endif
