/* The Capabilities service. */
#include "reapi/blob.h"
#include "reapi/reapi.h"
#include "settings/settings.h"

#define ABSOLUTE_SYMLINKS_ALLOWED 2

/* What a client should aim for: with its framing, a reply then fits gRPC's usual limit of 4 MiB. */
#define BATCH_ADVISED (3 * MiB + 512 * KiB)

static void
describe(struct call *call)
{
	Pb__UpdateCapabilities updates = PB__UPDATE_CAPABILITIES__INIT;
	Pb__CacheCapabilities cache = PB__CACHE_CAPABILITIES__INIT;
	Pb__Version low = PB__VERSION__INIT, high = PB__VERSION__INIT;
	Pb__ServerCapabilities server = PB__SERVER_CAPABILITIES__INIT;
	int32_t sha256 = DIGEST_SHA256, zstd = COMPRESSOR_ZSTD;

	updates.update_enabled = true;
	cache.action_cache_update_capabilities = &updates;
	cache.digest_functions = &sha256;
	cache.supported_compressors = cache.supported_batch_update_compressors = &zstd;
	cache.n_digest_functions = cache.n_supported_compressors =
	    cache.n_supported_batch_update_compressors = 1;
	cache.max_batch_total_size_bytes = BATCH_ADVISED;
	cache.max_cas_blob_size_bytes = settings.max_artifact_size;
	cache.symlink_absolute_path_strategy = ABSOLUTE_SYMLINKS_ALLOWED;
	low.major = high.major = 2;
	high.minor = 3;
	server.cache_capabilities = &cache;
	server.low_api_version = &low;
	server.high_api_version = &high;
	grpc_reply(call, &server);
}

void
reapi_get_capabilities(struct request *req)
{
	grpc_serve(req, &pb__named__descriptor, CALL_ON_INSTANCE, describe);
}
