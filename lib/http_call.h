/* For http_loop.c: one call's dealings with libcurl. */
#ifndef LARDER_HTTP_CALL_H
#define LARDER_HTTP_CALL_H

#include "http.h"

#include <curl/curl.h>

/* False if the call is over already. */
bool call_start(CURLM *pool, struct http_call *call);
void call_end(CURLM *pool, struct http_call *call, CURLcode code);

/* Starts a call again if the system's bundle may hold the authority that its folder lacks. */
bool call_restart_with_bundle(CURLM *pool, struct http_call *call);

#endif
