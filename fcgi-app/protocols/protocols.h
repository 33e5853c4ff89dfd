/*
 * The handlers of the route table. Each turns a request that is already authorised into a key, and
 * the store's result into the status that its client expects.
 */
#ifndef LARDER_PROTOCOLS_H
#define LARDER_PROTOCOLS_H

#include "body.h"
#include "deliver.h"
#include "reply.h"
#include "upload.h"
#include "usage.h"

/* The folders that Bazel's HTTP protocol and gRPC share, and the largest result over gRPC. */
#define BAZEL_BLOBS "blobs"
#define BAZEL_ACTIONS "actions"
#define ACTION_RESULT_MAX (8 * MiB)

typedef void handler(struct request *req);

extern struct protocol cas_protocol, keyvalue_protocol, module_protocol, gradle_protocol,
    clean_protocol;

handler cas_download, cas_upload, cas_delete;
handler keyvalue_get, keyvalue_put, keyvalue_delete;
handler module_exists, module_download, module_start, module_part, module_complete, module_delete;
handler gradle_download, gradle_upload, gradle_delete;
handler clean_project;

extern struct protocol gradle_tool_protocol, bazel_protocol, ccache_protocol, files_protocol,
    maven_protocol, metro_protocol, sccache_protocol, turbo_protocol, nx_protocol;

handler bazel_get_blob, bazel_put_blob, bazel_delete_blob;
handler bazel_get_action, bazel_put_action, bazel_delete_action;

/* Finds and appends an action result or an asset of at most ACTION_RESULT_MAX bytes. */
enum result bazel_load_action(struct spool *to, const struct key *key, enum tier *tier);

handler plain_get, plain_put, plain_delete;
handler sccache_propfind, sccache_mkcol;
handler turbo_status, turbo_put, turbo_events, turbo_query;
handler nx_get, nx_put;

/* The key for the request's id in the protocol's own folder. On false, it has been refused. */
bool plain_key(struct request *req, struct key *key);
bool plain_key_to_read(struct request *req, struct key *key);

/* Removes the key and says 204, also if it was not there. */
void reply_removed(struct request *req, const struct key *key);

/* Is this status the cache's doing, and not the client's? */
bool is_fault(int status);

/* A read that meets a fault is a miss. */
void refuse_with_miss(struct request *req, int status, const char *message);

/*
 * The same, for a tool that takes any error hard. An upload that meets a fault, or whose token may
 * only read, is thrown away with a 2xx that says so in a header.
 */
void refuse_gently(struct request *req, int status, const char *message);

/* An upload of which the first wins, with Tuist's optional checksum header and its usage event. */
void tuist_upload(struct request *req, const struct key *key, enum usage_feed feed,
    int status_if_new, int status_if_there);

#endif
