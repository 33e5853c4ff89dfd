/* What the calls that take many blobs at once have in common. */
#ifndef LARDER_BATCH_H
#define LARDER_BATCH_H

#include "reapi/blob.h"
#include "reapi/reapi.h"

/* Fields that reapi.proto has in comments. */
#define REQUEST_ITEMS 2
#define RESPONSE_ITEMS 1
#define BLOB_DATA 2

/* The number of items in the request, or -1 if it has been refused. */
int64_t batch_require(struct call *call, int32_t digest_function);

#endif
