#include "reapi/batch.h"

#define BATCH_BLOBS_MAX 100000

int64_t
batch_require(struct call *call, int32_t digest_function)
{
	int64_t count = field_count(span_of(&call->packed), REQUEST_ITEMS);

	if (count < 0)
		grpc_refuse_malformed(call);
	else if (count > BATCH_BLOBS_MAX)
		reply_error(call->req, 400, "A batch may name 100,000 blobs at most");
	else if (blob_require_sha256(call, digest_function))
		return count;
	return -1;
}
