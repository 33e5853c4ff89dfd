/*
 * The handlers of the route table. Each turns a request that is already authorised into a key, and
 * the store's result into the status that its client expects.
 */
#ifndef LARDER_PROTOCOLS_H
#define LARDER_PROTOCOLS_H

#include "deliver.h"
#include "reply.h"
#include "upload.h"
#include "usage.h"

typedef void handler(struct request *req);

extern struct protocol cas_protocol, keyvalue_protocol, module_protocol, gradle_protocol,
    clean_protocol;

handler cas_download, cas_upload;
handler keyvalue_get, keyvalue_put;
handler module_exists, module_download, module_start, module_part, module_complete;
handler gradle_download, gradle_upload;
handler clean_project;

/* An upload of which the first wins, with Tuist's optional checksum header and its usage event. */
void tuist_upload(struct request *req, const struct key *key, enum usage_feed feed,
    int status_if_new, int status_if_there);

#endif
