/* For http.c: which proxy a call goes through, and which authorities it trusts. */
#ifndef LARDER_HTTP_ROUTE_H
#define LARDER_HTTP_ROUTE_H

#include "http.h"

#include <curl/curl.h>

void route_set_proxy(CURL *curl, const struct http_call *call);
void route_set_authorities(CURL *curl, const struct http_call *call);

/* True if it is certain that the call, which connected to `port`, used no proxy. */
bool route_was_direct(const struct http_call *call, long port);

#endif
