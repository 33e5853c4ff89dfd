/* Running calls side by side. */
#include "http.h"

#include <stdatomic.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/thread.h"
#include "http_call.h"
#include "http_pool.h"

/* A run may always have a few calls going. For more, all runs of a process share an allowance. */
#define CALLS_ASSURED 4
#define CALLS_SHARED 192

struct http_loop {
	struct http_pool pool;
	size_t running;
	struct http_call *ended;
};

static _Atomic size_t shared_calls;

static void
hand_back(struct http_loop *loop, struct http_call *call)
{
	call->next_ended = loop->ended;
	loop->ended = call;
}

static void
add_call(struct http_loop *loop, struct http_call *call, int64_t began)
{
	call->began = began;
	if (call_start(loop->pool.multi, call))
		pool_widen(&loop->pool, ++loop->running);
	else
		hand_back(loop, call);
}

/* Moves the calls on, and ends those that are over. */
static void
advance(struct http_loop *loop)
{
	CURLM *multi = loop->pool.multi;
	int unused;

	curl_multi_perform(multi, &unused);
	for (CURLMsg *message; (message = curl_multi_info_read(multi, &unused)) != NULL;) {
		char *private;

		curl_easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, &private);
		struct http_call *call = (struct http_call *)private;
		call_end(multi, call, message->data.result);
		if (!call_restart_with_bundle(multi, call)) {
			loop->running--;
			hand_back(loop, call);
		}
	}
}

struct http_loop *
http_loop_open(size_t width)
{
	struct http_loop *loop = xcalloc(1, sizeof(*loop));

	thread_will_wait();
	loop->pool = pool_take(width);
	return loop;
}

void
http_loop_add(struct http_loop *loop, struct http_call *call)
{
	add_call(loop, call, clock_steady());
}

struct http_call *
http_loop_wait(struct http_loop *loop, int64_t ms)
{
	if (loop->ended == NULL) {
		curl_multi_poll(loop->pool.multi, NULL, 0, (int)ms, NULL);
		advance(loop);
	}
	return http_loop_next(loop);
}

struct http_call *
http_loop_next(struct http_loop *loop)
{
	struct http_call *call = loop->ended;

	if (call != NULL)
		loop->ended = call->next_ended;
	return call;
}

void
http_loop_wake(struct http_loop *loop)
{
	curl_multi_wakeup(loop->pool.multi);
}

void
http_loop_close(struct http_loop *loop)
{
	pool_return(loop->pool);
	free(loop);
}

/*
 * libcurl's time-outs count the time for which this process was stopped. `began` is the start of
 * the run, moved on by that time.
 */
static void
restart_if_stopped(struct http_loop *loop, struct http_call *call, int64_t began)
{
	if (!call->timed_out || call->reply_headers.size > 0 || began - call->began < CLOCK_GAP)
		return;
	call->timed_out = false;
	call->error[0] = '\0';
	call->sent = 0;
	add_call(loop, call, began);
}

void
http_run(struct http_call *calls, size_t count)
{
	struct http_loop *loop = http_loop_open(count < CALLS_SHARED ? count : CALLS_SHARED);
	int64_t began = clock_steady(), running_from = clock_running();
	size_t next = 0, borrowed = 0;

	while (next < count || loop->running > 0) {
		while (next < count) {
			if (loop->running >= CALLS_ASSURED + borrowed) {
				if (shared_calls >= CALLS_SHARED)
					break;
				shared_calls++;
				borrowed++;
			}
			add_call(loop, &calls[next++], began);
		}
		loop->ended = NULL;

		struct http_call *ended = loop->running > 0 ? http_loop_wait(loop, 200) : NULL;
		began = clock_steady() - (clock_running() - running_from);
		for (; ended != NULL; ended = http_loop_next(loop))
			restart_if_stopped(loop, ended, began);
	}
	shared_calls -= borrowed;
	http_loop_close(loop);
}
