#include "http.h"

#include <stdatomic.h>
#include <string.h>

#include <curl/curl.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/text.h"
#include "base/thread.h"
#include "http_route.h"
#include "log.h"

#define IDLE_POOLS_MAX 32
#define CALLS_AT_ONCE 32
#define CONNECT_TIMEOUT (10 * SECONDS)
#define REPLY_HEADERS_MAX (64 * KiB)

_Static_assert(sizeof((struct http_call){ 0 }.error) >= CURL_ERROR_SIZE, "room for curl's error");

/* A pool is a multi handle, which keeps connections open. One thread uses it at a time. */
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static CURLM *idle[IDLE_POOLS_MAX];
static size_t idle_count;
static atomic_bool is_cancelled;

/* Some server's authority was in the system's bundle and not in its folder. */
static atomic_bool is_bundle_needed;

static void
start_curl(void)
{
	if (curl_global_init(CURL_GLOBAL_DEFAULT) != CURLE_OK)
		log_fatal("cannot start libcurl");
}

static CURLM *
pool_take(void)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;

	pthread_once(&once, start_curl);
	pthread_mutex_lock(&mutex);
	CURLM *pool = idle_count > 0 ? idle[--idle_count] : NULL;
	pthread_mutex_unlock(&mutex);
	if (pool == NULL && (pool = curl_multi_init()) != NULL)
		curl_multi_setopt(pool, CURLMOPT_MAXCONNECTS, (long)CALLS_AT_ONCE);
	return pool;
}

static void
pool_return(CURLM *pool)
{
	pthread_mutex_lock(&mutex);
	bool is_kept = pool != NULL && idle_count < IDLE_POOLS_MAX;
	if (is_kept)
		idle[idle_count++] = pool;
	pthread_mutex_unlock(&mutex);
	if (!is_kept)
		curl_multi_cleanup(pool);
}

void
http_header(struct http_call *call, const char *format, ...)
{
	struct buf line = { 0 };
	va_list args;

	va_start(args, format);
	buf_vprintf(&line, format, args);
	va_end(args);
	if (text_is_printable(line.data))
		call->headers = xcheck(curl_slist_append(call->headers, line.data));
	buf_free(&line);
}

/* Keeps the headers of the last reply as NUL-terminated strings: name, value, name, value. */
static size_t
take_header(char *line, size_t unit, size_t count, void *arg)
{
	struct buf *headers = &((struct http_call *)arg)->reply_headers;
	size_t size = unit * count;
	const char *colon = memchr(line, ':', size), *end = line + size;

	if (size >= 5 && memcmp(line, "HTTP/", 5) == 0) {
		buf_truncate(headers, 0);
	} else if (colon != NULL && memchr(line, '\0', size) == NULL) {
		const char *value = colon + 1;

		while (value < end && (*value == ' ' || *value == '\t'))
			value++;
		while (end > value && (unsigned char)end[-1] <= ' ')
			end--;
		buf_add(headers, line, (size_t)(colon - line));
		buf_add(headers, "", 1);
		buf_add(headers, value, (size_t)(end - value));
		buf_add(headers, "", 1);
	}
	return headers->size <= REPLY_HEADERS_MAX ? size : 0;
}

const char *
http_reply_header(const struct http_call *call, const char *name)
{
	for (size_t at = 0; at < call->reply_headers.size;) {
		const char *found = call->reply_headers.data + at,
		           *value = found + strlen(found) + 1;

		if (strcasecmp(found, name) == 0)
			return value;
		at += strlen(found) + strlen(value) + 2;
	}
	return NULL;
}

static size_t
take_body(char *data, size_t unit, size_t count, void *arg)
{
	struct http_call *call = arg;
	size_t size = unit * count;
	long status = 0;

	curl_easy_getinfo(call->handle, CURLINFO_RESPONSE_CODE, &status);
	if (call->sink != NULL && status / 100 == 2)
		return call->sink(call->sink_arg, data, size) ? size : 0;
	if (call->reply.size + size > (call->reply_limit > 0 ? call->reply_limit : MiB))
		return 0;
	buf_add(&call->reply, data, size);
	return size;
}

static size_t
give_body(char *to, size_t unit, size_t count, void *arg)
{
	struct http_call *call = arg;
	const struct http_body *body = &call->body;
	size_t size = (size_t)min64((int64_t)(unit * count), body->size - call->sent);

	if (body->data != NULL)
		memcpy(to, (const char *)body->data + call->sent, size);
	else if (!file_read(body->fd, to, size, body->offset + call->sent))
		return CURL_READFUNC_ABORT;
	call->sent += (int64_t)size;
	return size;
}

/* libcurl rewinds when a kept connection turns out to be dead. */
static int
rewind_body(void *arg, curl_off_t offset, int origin)
{
	((struct http_call *)arg)->sent = offset;
	return origin == SEEK_SET ? CURL_SEEKFUNC_OK : CURL_SEEKFUNC_CANTSEEK;
}

static void
set_method(CURL *curl, struct http_call *call)
{
	if (text_equal(call->method, "HEAD")) {
		curl_easy_setopt(curl, CURLOPT_NOBODY, 1L);
		return;
	}
	curl_easy_setopt(curl, CURLOPT_CUSTOMREQUEST, call->method);
	if (text_equal(call->method, "PUT") || text_equal(call->method, "POST")) {
		http_header(call, "Expect:");
		curl_easy_setopt(curl, CURLOPT_UPLOAD, 1L);
		curl_easy_setopt(curl, CURLOPT_INFILESIZE_LARGE, (curl_off_t)call->body.size);
		curl_easy_setopt(curl, CURLOPT_READFUNCTION, give_body);
		curl_easy_setopt(curl, CURLOPT_READDATA, call);
		curl_easy_setopt(curl, CURLOPT_SEEKFUNCTION, rewind_body);
		curl_easy_setopt(curl, CURLOPT_SEEKDATA, call);
	}
}

static bool
start_call(CURLM *pool, struct http_call *call, int64_t waited)
{
	if (call->timeout > 0 && waited >= call->timeout) {
		call->timed_out = true;
		text_copy(call->error, sizeof(call->error), "timed out before it could start");
		return false;
	}

	CURL *curl = call->handle = xcheck(curl_easy_init());
	set_method(curl, call);
	curl_easy_setopt(curl, CURLOPT_URL, buf_text(&call->url));
	curl_easy_setopt(curl, CURLOPT_PATH_AS_IS, 1L);
	curl_easy_setopt(curl, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
	curl_easy_setopt(curl, CURLOPT_HTTPHEADER, call->headers);
	curl_easy_setopt(curl, CURLOPT_USERAGENT, "larder/" PACKAGE_VERSION);
	curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
	curl_easy_setopt(curl, CURLOPT_PRIVATE, call);
	curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, call->error);
	curl_easy_setopt(curl, CURLOPT_HEADERFUNCTION, take_header);
	curl_easy_setopt(curl, CURLOPT_HEADERDATA, call);
	curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, take_body);
	curl_easy_setopt(curl, CURLOPT_WRITEDATA, call);
	curl_easy_setopt(curl, CURLOPT_CONNECTTIMEOUT_MS, (long)CONNECT_TIMEOUT);
	if (call->timeout > 0)
		curl_easy_setopt(curl, CURLOPT_TIMEOUT_MS, (long)(call->timeout - waited));
	if (call->stall_timeout > 0) {
		curl_easy_setopt(curl, CURLOPT_LOW_SPEED_LIMIT, 1L);
		curl_easy_setopt(
		    curl, CURLOPT_LOW_SPEED_TIME, (long)((call->stall_timeout + 999) / 1000));
	}
#if CURL_AT_LEAST_VERSION(7, 87, 0)
	/* Otherwise a call that times out waits for its DNS look-up. That thread frees itself. */
	curl_easy_setopt(curl, CURLOPT_QUICK_EXIT, 1L);
#endif
	call->reads_bundle |= is_bundle_needed;
	route_set_proxy(curl, call);
	route_set_authorities(curl, call);
	return curl_multi_add_handle(pool, curl) == CURLM_OK;
}

static void
end_call(CURLM *pool, struct http_call *call, CURLcode code)
{
	long status = 0, port = 0;
	const char *address = NULL;

	curl_easy_getinfo(call->handle, CURLINFO_RESPONSE_CODE, &status);
	curl_easy_getinfo(call->handle, CURLINFO_PRIMARY_IP, &address);
	curl_easy_getinfo(call->handle, CURLINFO_PRIMARY_PORT, &port);
	if (address != NULL && route_was_direct(call, port))
		text_format(call->peer, sizeof(call->peer),
		    strchr(address, ':') != NULL ? "[%s]:%ld" : "%s:%ld", address, port);
	call->status = code == CURLE_OK ? (int)status : 0;
	call->timed_out = code == CURLE_OPERATION_TIMEDOUT;
	call->is_untrusted = code == CURLE_PEER_FAILED_VERIFICATION;
	if (code == CURLE_OK && call->reads_bundle)
		is_bundle_needed = true;
	if (code != CURLE_OK && call->error[0] == '\0')
		text_copy(call->error, sizeof(call->error), curl_easy_strerror(code));
	curl_multi_remove_handle(pool, call->handle);
	curl_easy_cleanup(call->handle);
	call->handle = NULL;
}

/* Starts a call again if the system's bundle may hold the authority that its folder lacks. */
static bool
restart_with_bundle(CURLM *pool, struct http_call *call, int64_t waited)
{
	if (!call->is_untrusted || call->reads_bundle || call->ca_pem != NULL ||
	    call->ca_file != NULL)
		return false;
	call->reads_bundle = true;
	call->error[0] = '\0';
	return start_call(pool, call, waited);
}

/* Ends the calls that are over, and returns how many there were. */
static size_t
collect(CURLM *pool, int64_t began)
{
	size_t ended = 0;
	int queued;

	for (CURLMsg *message; (message = curl_multi_info_read(pool, &queued)) != NULL;) {
		char *private;

		curl_easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, &private);
		struct http_call *call = (struct http_call *)private;
		end_call(pool, call, message->data.result);
		ended += !restart_with_bundle(pool, call, clock_steady() - began);
	}
	return ended;
}

void
http_run(struct http_call *calls, size_t count)
{
	int64_t began = clock_steady();
	size_t next = 0, running = 0;
	int unused;

	thread_will_wait();
	CURLM *pool = pool_take();
	while (pool != NULL && (next < count || running > 0) && !is_cancelled) {
		for (; next < count && running < CALLS_AT_ONCE; next++)
			if (calls[next].method != NULL)
				running += start_call(pool, &calls[next], clock_steady() - began);
		if (curl_multi_perform(pool, &unused) != CURLM_OK)
			break;

		size_t ended = collect(pool, began);
		running -= ended;
		if (ended == 0 && running > 0 &&
		    curl_multi_poll(pool, NULL, 0, 200, NULL) != CURLM_OK)
			break;
	}
	for (size_t i = 0; i < count; i++) {
		if (calls[i].handle != NULL)
			end_call(pool, &calls[i], CURLE_ABORTED_BY_CALLBACK);
		else if (i >= next && calls[i].method != NULL)
			text_copy(calls[i].error, sizeof(calls[i].error), "the call was not made");
	}
	pool_return(pool);
}

void
http_free(struct http_call *call)
{
	curl_slist_free_all(call->headers);
	buf_free(&call->url);
	buf_free(&call->reply);
	buf_free(&call->reply_headers);
	*call = (struct http_call){ 0 };
}

void
http_cancel_all(void)
{
	is_cancelled = true;
}
