/* Calls to the server at SERVER_URL. The caller sets a time-out, and frees the call afterwards. */
#ifndef LARDER_AUTH_SERVER_H
#define LARDER_AUTH_SERVER_H

#include "http.h"

/* Asks, as the bearer of `token`, what it has access to. */
void auth_server_get_access(struct http_call *call, const char *token);

/* Asks about `token` as the OAuth client. */
void auth_server_introspect(struct http_call *call, const char *token);

void auth_server_post(struct http_call *call, const char *path, const struct buf *json);

#endif
