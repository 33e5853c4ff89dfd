/* The calls of gRPC, for the route table and for Bazel over HTTP. */
#ifndef LARDER_REAPI_H
#define LARDER_REAPI_H

#include "protocols/protocols.h"

extern struct protocol grpc_protocol, health_protocol;

handler reapi_get_capabilities;
handler reapi_get_action_result, reapi_update_action_result;
handler reapi_find_missing_blobs, reapi_batch_read_blobs, reapi_batch_update_blobs, reapi_get_tree;
handler bytestream_read, bytestream_write, bytestream_query_write_status;
handler asset_fetch_blob, asset_fetch_directory, asset_push_blob, asset_push_directory;
handler build_events_lifecycle, build_events_stream;
handler health_check;

/* For a request with no route: UNIMPLEMENTED if it is gRPC, which clients take as "feature off". */
void grpc_refuse_unknown(struct request *req, int status, const char *message);

/*
 * R_DONE if every blob that an ActionResult names can be served, and renews them. R_MISMATCH if the
 * bytes are no ActionResult.
 */
enum result reapi_check_outputs(const struct project *project, struct spool *action_result);

#endif
