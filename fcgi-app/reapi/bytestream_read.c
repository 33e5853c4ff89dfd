/* ByteStream.Read: one blob of any size, plain or in zstd, in constant memory. */
#include <zstd.h>

#include "base/file.h"
#include "count.h"
#include "reapi/blob.h"
#include "reapi/reapi.h"

/* A cache is there to be quick. */
#define ZSTD_LEVEL 1

struct download {
	struct call *call;
	ZSTD_CCtx *zstd; /* NULL for plain */
	int64_t unread;
};

static bool
send_data(struct call *call, const void *data, size_t size, bool is_last)
{
	Pb__ReadResponse response = PB__READ_RESPONSE__INIT;

	response.data = (ProtobufCBinaryData){ size, (uint8_t *)data };
	if (size == 0 || !is_last)
		return size == 0 || grpc_send(call, &response);
	grpc_reply(call, &response);
	return true;
}

static bool
compress(struct download *download, const void *data, size_t size)
{
	ZSTD_EndDirective directive = download->unread == 0 ? ZSTD_e_end : ZSTD_e_continue;
	char chunk[FILE_CHUNK];
	ZSTD_inBuffer in = { data, size };
	size_t unflushed;

	do {
		ZSTD_outBuffer out = { chunk, sizeof(chunk) };

		unflushed = ZSTD_compressStream2(download->zstd, &out, &in, directive);
		if (ZSTD_isError(unflushed) ||
		    !send_data(
		        download->call, chunk, out.pos, directive == ZSTD_e_end && unflushed == 0))
			return false;
	} while (directive == ZSTD_e_end ? unflushed > 0 : in.pos < in.size);
	return true;
}

static bool
pass_on(void *arg, const void *data, size_t size)
{
	struct download *download = arg;

	download->unread -= (int64_t)size;
	return download->zstd != NULL
	    ? compress(download, data, size)
	    : send_data(download->call, data, size, download->unread == 0);
}

/* After a miss a client gives up, and after UNAVAILABLE it asks for the rest. */
static void
reply_unserved(struct request *req, enum result result)
{
	if (result == R_BUSY)
		reply_fault(req, result);
	else if (!reply_has_begun(req))
		reply_miss(req);
}

/* Setting a context up costs more than compressing a small blob, so the last one is kept. */
static ZSTD_CCtx *_Atomic spare;

static ZSTD_CCtx *
take_context(int64_t size)
{
	ZSTD_CCtx *zstd = atomic_exchange(&spare, NULL) ?: xcheck(ZSTD_createCCtx());

	ZSTD_CCtx_reset(zstd, ZSTD_reset_session_only);
	ZSTD_CCtx_setParameter(zstd, ZSTD_c_compressionLevel, ZSTD_LEVEL);
	ZSTD_CCtx_setPledgedSrcSize(zstd, (unsigned long long)size);
	return zstd;
}

static void
send_range(struct call *call, struct artifact *artifact, int64_t offset, int64_t size)
{
	struct download download = { call, call->resource.is_zstd ? take_context(size) : NULL,
		size };

	enum result result = artifact_read(artifact, offset, size, pass_on, &download);
	if (result == R_DONE && (size > 0 || pass_on(&download, "", 0)))
		grpc_end(call);
	else
		reply_unserved(call->req, result);
	if (download.zstd != NULL)
		ZSTD_freeCCtx(atomic_exchange(&spare, download.zstd));
}

static void
read_blob(struct call *call)
{
	const Pb__ReadRequest *request = call->message;
	const struct resource *resource = &call->resource;
	int64_t offset = request->read_offset, limit = request->read_limit;
	struct artifact artifact;
	struct key key;

	if (resource->is_upload || limit < 0 || (limit > 0 && resource->is_zstd)) {
		reply_error(call->req, 400,
		    "A read needs the name of a blob, and no limit if it is compressed");
		return;
	}
	if (offset < 0 || offset > resource->blob.size) {
		reply_error(call->req, 416, "The offset lies outside the blob");
		return;
	}

	enum result result = blob_find(&artifact, &key, &call->req->project, &resource->blob);
	if (result == R_DONE) {
		count_hit(call->req, artifact.tier);
		send_range(call, &artifact, offset,
		    min64(resource->blob.size - offset, limit > 0 ? limit : INT64_MAX));
	} else {
		reply_unserved(call->req, result);
	}
	artifact_close(&artifact);
}

void
bytestream_read(struct request *req)
{
	grpc_serve(req, &pb__read_request__descriptor, CALL_ON_RESOURCE, read_blob);
}
