/* Every route there is. docs/api.md describes them. */
#include "router.h"

#include "auth/exchange.h"
#include "operator/operator.h"
#include "protocols/protocols.h"
#include "reapi/reapi.h"
#include "reply.h"

#define TUIST "/api/cache"
#define TOOL "/cache/:account/:project"
#define REAPI "/build.bazel.remote.execution.v2."
#define CAS REAPI "ContentAddressableStorage"
#define ASSET "/build.bazel.remote.asset.v1."
#define EVENTS "/google.devtools.build.v1.PublishBuildEvent"
#define BYTESTREAM "/google.bytestream.ByteStream"

/* "/" is a page for a browser, and no route for anything else. */
static void
refuse_unrouted(struct request *req, int status, const char *message)
{
	if (status == 404 && operator_welcome(req))
		return;
#ifdef WITH_REAPI
	grpc_refuse_unknown(req, status, message);
#else
	reply_message(req, status, message);
#endif
}

struct protocol unrouted_protocol = { "none", refuse_unrouted };

/* A call of gRPC. */
#define CALL(path, access, handle) POST, path, ACCESS_CALL_##access, &grpc_protocol, handle

/* clang-format off */
const struct route routes[] = {
	{ GET | HEAD, TUIST "/cas/:id",         ACCESS_READ,   &cas_protocol,      cas_download },
	{ POST,       TUIST "/cas/:id",         ACCESS_WRITE,  &cas_protocol,      cas_upload },
	{ DELETE,     TUIST "/cas/:id",         ACCESS_DELETE, &cas_protocol,      cas_delete },
	{ GET | HEAD, TUIST "/keyvalue/:id",    ACCESS_READ,   &keyvalue_protocol, keyvalue_get },
	{ PUT,        TUIST "/keyvalue",        ACCESS_WRITE,  &keyvalue_protocol, keyvalue_put },
	{ DELETE,     TUIST "/keyvalue/:id",    ACCESS_DELETE, &keyvalue_protocol, keyvalue_delete },
	{ HEAD,       TUIST "/module/:id",      ACCESS_READ,   &module_protocol,   module_exists },
	{ GET,        TUIST "/module/:id",      ACCESS_READ,   &module_protocol,   module_download },
	{ DELETE,     TUIST "/module/:id",      ACCESS_DELETE, &module_protocol,   module_delete },
	{ POST,       TUIST "/module/start",    ACCESS_WRITE,  &module_protocol,   module_start },
	{ POST,       TUIST "/module/part",     ACCESS_WRITE,  &module_protocol,   module_part },
	{ POST,       TUIST "/module/complete", ACCESS_WRITE,  &module_protocol,   module_complete },
	{ GET | HEAD, TUIST "/gradle/:id",      ACCESS_READ,   &gradle_protocol,   gradle_download },
	{ PUT,        TUIST "/gradle/:id",      ACCESS_WRITE,  &gradle_protocol,   gradle_upload },
	{ DELETE,     TUIST "/gradle/:id",      ACCESS_DELETE, &gradle_protocol,   gradle_delete },
	{ DELETE,     TUIST "/clean",           ACCESS_DELETE, &clean_protocol,    clean_project },

#ifdef WITH_REAPI
	{ CALL(REAPI "Capabilities/GetCapabilities",   READ,  reapi_get_capabilities) },
	{ CALL(REAPI "ActionCache/GetActionResult",    READ,  reapi_get_action_result) },
	{ CALL(REAPI "ActionCache/UpdateActionResult", WRITE, reapi_update_action_result) },
	{ CALL(CAS "/FindMissingBlobs",                READ,  reapi_find_missing_blobs) },
	{ CALL(CAS "/BatchReadBlobs",                  READ,  reapi_batch_read_blobs) },
	{ CALL(CAS "/BatchUpdateBlobs",                WRITE, reapi_batch_update_blobs) },
	{ CALL(CAS "/GetTree",                         READ,  reapi_get_tree) },
	{ CALL(BYTESTREAM "/Read",                     READ,  bytestream_read) },
	{ CALL(BYTESTREAM "/Write",                    WRITE, bytestream_write) },
	{ CALL(BYTESTREAM "/QueryWriteStatus",         READ,  bytestream_query_write_status) },
#endif

	{ GET | HEAD, TOOL "/gradle/:id",    ACCESS_READ,   &gradle_tool_protocol, gradle_download },
	{ PUT,        TOOL "/gradle/:id",    ACCESS_WRITE,  &gradle_tool_protocol, gradle_upload },
	{ DELETE,     TOOL "/gradle/:id",    ACCESS_DELETE, &gradle_tool_protocol, gradle_delete },
	{ GET | HEAD, TOOL "/bazel/cas/:id", ACCESS_READ,   &bazel_protocol,       bazel_get_blob },
	{ PUT,        TOOL "/bazel/cas/:id", ACCESS_WRITE,  &bazel_protocol,       bazel_put_blob },
	{ DELETE,     TOOL "/bazel/cas/:id", ACCESS_DELETE, &bazel_protocol,       bazel_delete_blob },
	{ GET | HEAD, TOOL "/bazel/ac/:id",  ACCESS_READ,   &bazel_protocol,       bazel_get_action },
	{ PUT,        TOOL "/bazel/ac/:id",  ACCESS_WRITE,  &bazel_protocol,       bazel_put_action },
	{ DELETE,     TOOL "/bazel/ac/:id",  ACCESS_DELETE, &bazel_protocol,       bazel_delete_action },
	{ GET | HEAD, TOOL "/ccache/*",      ACCESS_READ,   &ccache_protocol,      plain_get },
	{ PUT,        TOOL "/ccache/*",      ACCESS_WRITE,  &ccache_protocol,      plain_put },
	{ DELETE,     TOOL "/ccache/*",      ACCESS_DELETE, &ccache_protocol,      plain_delete },
	{ GET | HEAD, TOOL "/sccache/*",     ACCESS_READ,   &sccache_protocol,     plain_get },
	{ PUT,        TOOL "/sccache/*",     ACCESS_WRITE,  &sccache_protocol,     plain_put },
	{ DELETE,     TOOL "/sccache/*",     ACCESS_DELETE, &sccache_protocol,     plain_delete },
	{ PROPFIND,   TOOL "/sccache/*",     ACCESS_READ,   &sccache_protocol,     sccache_propfind },
	{ MKCOL,      TOOL "/sccache/*",     ACCESS_WRITE,  &sccache_protocol,     sccache_mkcol },
	{ GET | HEAD, TOOL "/metro/:id",     ACCESS_READ,   &metro_protocol,       plain_get },
	{ PUT,        TOOL "/metro/:id",     ACCESS_WRITE,  &metro_protocol,       plain_put },
	{ DELETE,     TOOL "/metro/:id",     ACCESS_DELETE, &metro_protocol,       plain_delete },
	{ GET | HEAD, TOOL "/maven/*",       ACCESS_READ,   &maven_protocol,       plain_get },
	{ PUT,        TOOL "/maven/*",       ACCESS_WRITE,  &maven_protocol,       plain_put },
	{ DELETE,     TOOL "/maven/*",       ACCESS_DELETE, &maven_protocol,       plain_delete },
	{ GET | HEAD, TOOL "/files/*",       ACCESS_READ,   &files_protocol,       plain_get },
	{ PUT,        TOOL "/files/*",       ACCESS_WRITE,  &files_protocol,       plain_put },
	{ DELETE,     TOOL "/files/*",       ACCESS_DELETE, &files_protocol,       plain_delete },

	{ GET | HEAD, TOOL "/nx/v1/cache/:id",           ACCESS_READ,   &nx_protocol,    nx_get },
	{ PUT,        TOOL "/nx/v1/cache/:id",           ACCESS_WRITE,  &nx_protocol,    nx_put },
	{ DELETE,     TOOL "/nx/v1/cache/:id",           ACCESS_DELETE, &nx_protocol,    plain_delete },
	{ GET | HEAD, TOOL "/turbo/v8/artifacts/status", ACCESS_READ,   &turbo_protocol, turbo_status },
	{ POST,       TOOL "/turbo/v8/artifacts/events", ACCESS_READ,   &turbo_protocol, turbo_events },
	{ GET | HEAD, TOOL "/turbo/v8/artifacts/:id",    ACCESS_READ,   &turbo_protocol, plain_get },
	{ PUT,        TOOL "/turbo/v8/artifacts/:id",    ACCESS_WRITE,  &turbo_protocol, turbo_put },
	{ DELETE,     TOOL "/turbo/v8/artifacts/:id",    ACCESS_DELETE, &turbo_protocol, plain_delete },
	{ POST,       TOOL "/turbo/v8/artifacts",        ACCESS_READ,   &turbo_protocol, turbo_query },

	{ POST, "/auth/exchange", ACCESS_OIDC, &exchange_protocol, exchange_token },

	{ GET | HEAD, "/up",      ACCESS_OPEN,    &operator_protocol, operator_up },
	{ GET | HEAD, "/metrics", ACCESS_MONITOR, &operator_protocol, operator_metrics },
	{ GET | HEAD, "/status",  ACCESS_ADMIN,   &operator_protocol, operator_status },

#ifdef WITH_REAPI
	{ CALL(ASSET "Fetch/FetchBlob",      READ,  asset_fetch_blob) },
	{ CALL(ASSET "Fetch/FetchDirectory", READ,  asset_fetch_directory) },
	{ CALL(ASSET "Push/PushBlob",        WRITE, asset_push_blob) },
	{ CALL(ASSET "Push/PushDirectory",   WRITE, asset_push_directory) },

	{ CALL(EVENTS "/PublishLifecycleEvent",       READ, build_events_lifecycle) },
	{ CALL(EVENTS "/PublishBuildToolEventStream", READ, build_events_stream) },

	{ POST, "/grpc.health.v1.Health/Check", ACCESS_OPEN, &health_protocol, health_check },
#endif
	{ 0 },
};
/* clang-format on */
