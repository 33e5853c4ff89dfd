/* For http_loop.c: open connections, kept between runs. One thread uses a pool at a time. */
#ifndef LARDER_HTTP_POOL_H
#define LARDER_HTTP_POOL_H

#include "base/base.h"

#include <curl/curl.h>

struct http_pool {
	CURLM *multi;
	size_t width; /* the most connections that it can have open */
};

/* The kept pool that best suits so many calls at once, or a new one. */
struct http_pool pool_take(size_t width);
void pool_widen(struct http_pool *pool, size_t width);
void pool_return(struct http_pool pool);

#endif
