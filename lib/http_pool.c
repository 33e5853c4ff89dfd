#include "http_pool.h"

#include <pthread.h>
#include <stdlib.h>

#include "log.h"

#define IDLE_POOLS_MAX 64
#define IDLE_CONNECTIONS_MAX 320

/* The bucket, the auth server and a role's service should not displace one another. */
#define HOSTS 3

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static struct http_pool idle[IDLE_POOLS_MAX];
static size_t idle_count, idle_width;

static void
start_curl(void)
{
	if (curl_global_init(CURL_GLOBAL_DEFAULT) != CURLE_OK)
		log_fatal("cannot start libcurl");
}

static long
misfit(const struct http_pool *pool, size_t width)
{
	return labs((long)pool->width - (long)width);
}

struct http_pool
pool_take(size_t width)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;
	struct http_pool pool = { 0 };
	size_t best = 0;

	pthread_once(&once, start_curl);
	pthread_mutex_lock(&mutex);
	for (size_t i = 1; i < idle_count; i++)
		if (misfit(&idle[i], width) <= misfit(&idle[best], width))
			best = i;
	if (idle_count > 0) {
		pool = idle[best];
		idle[best] = idle[--idle_count];
		idle_width -= pool.width;
	}
	pthread_mutex_unlock(&mutex);
	if (pool.multi == NULL)
		pool.multi = xcheck(curl_multi_init());
	return pool;
}

void
pool_widen(struct http_pool *pool, size_t width)
{
	if (width > pool->width) {
		pool->width = width;
		curl_multi_setopt(pool->multi, CURLMOPT_MAXCONNECTS, (long)width + HOSTS - 1);
	}
}

void
pool_return(struct http_pool pool)
{
	pthread_mutex_lock(&mutex);
	bool is_kept =
	    idle_count < IDLE_POOLS_MAX && idle_width + pool.width <= IDLE_CONNECTIONS_MAX;
	if (is_kept) {
		idle[idle_count++] = pool;
		idle_width += pool.width;
	}
	pthread_mutex_unlock(&mutex);
	if (!is_kept)
		curl_multi_cleanup(pool.multi);
}
