#include "http.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include <curl/curl.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/text.h"
#include "http_call.h"
#include "http_route.h"

/* Of bodies that may be skipped, in all the calls of a process. */
#define OPTIONAL_BYTES_MAX (4 * MiB)

#define CONNECT_TIMEOUT (10 * SECONDS)
#define REPLY_HEADERS_MAX (64 * KiB)

_Static_assert(sizeof((struct http_call){ 0 }.error) >= CURL_ERROR_SIZE, "room for curl's error");

static _Atomic int64_t optional_bytes;
static atomic_bool is_cancelled;

/* Some server's authority was in the system's bundle and not in its folder. */
static atomic_bool is_bundle_needed;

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

/* At the end of the headers. A body that is not skipped is counted until its call ends. */
static bool
skip_body(struct http_call *call)
{
	int64_t length;
	long status = 0;

	curl_easy_getinfo(call->handle, CURLINFO_RESPONSE_CODE, &status);
	if (!call->skips_long_body || status / 100 != 2)
		return false;
	if (!text_to_number(http_reply_header(call, "content-length"), &length) ||
	    length > (int64_t)call->reply_limit || optional_bytes + length > OPTIONAL_BYTES_MAX)
		return true;
	call->counted += length;
	optional_bytes += length;
	return false;
}

/* Keeps the headers of the last reply as NUL-terminated strings: name, value, name, value. */
static size_t
take_header(char *line, size_t unit, size_t count, void *arg)
{
	struct http_call *call = arg;
	struct buf *headers = &call->reply_headers;
	size_t size = unit * count;
	const char *colon = memchr(line, ':', size), *end = line + size;

	if (size >= 5 && memcmp(line, "HTTP/", 5) == 0) {
		buf_truncate(headers, 0);
	} else if (size <= strlen("\r\n") && skip_body(call)) {
		call->has_skipped_body = true;
		return 0;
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

int64_t
http_modified_at(const struct http_call *call)
{
	const char *text = http_reply_header(call, "last-modified");
	time_t time = text != NULL ? curl_getdate(text, NULL) : -1;

	return time > 0 ? min64(time * SECONDS, clock_wall()) : clock_wall();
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
	if (call->reply.size + size >
	    (call->reply_limit > 0 && status / 100 == 2 ? call->reply_limit : MiB))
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

static int
check_cancelled(void *arg, curl_off_t to_get, curl_off_t got, curl_off_t to_send, curl_off_t sent)
{
	return is_cancelled;
}

static void
set_method(CURL *curl, struct http_call *call)
{
	if (text_equal(call->method, "HEAD")) {
		curl_easy_setopt(curl, CURLOPT_NOBODY, 1L);
		curl_easy_setopt(curl, CURLOPT_BUFFERSIZE, (long)(2 * KiB));
		return;
	}
	curl_easy_setopt(curl, CURLOPT_CUSTOMREQUEST, call->method);
	if (text_equal(call->method, "PUT") || text_equal(call->method, "POST")) {
		http_header(call, "Expect:");
		curl_easy_setopt(curl, CURLOPT_UPLOAD, 1L);
		curl_easy_setopt(curl, CURLOPT_INFILESIZE_LARGE, (curl_off_t)call->body.size);
		if (call->body.size < MiB)
			curl_easy_setopt(curl, CURLOPT_UPLOAD_BUFFERSIZE, (long)(16 * KiB));
		curl_easy_setopt(curl, CURLOPT_READFUNCTION, give_body);
		curl_easy_setopt(curl, CURLOPT_READDATA, call);
		curl_easy_setopt(curl, CURLOPT_SEEKFUNCTION, rewind_body);
		curl_easy_setopt(curl, CURLOPT_SEEKDATA, call);
	}
}

/*
 * libcurl 7.88 fails on the second use of a clear-text HTTP/2 connection, and does not wait for
 * trailers once it has a body of the declared length.
 */
static void
set_protocol(CURL *curl, const struct http_call *call)
{
	curl_easy_setopt(curl, CURLOPT_HTTP_VERSION,
	    (long)(call->needs_http2 ? CURL_HTTP_VERSION_2_PRIOR_KNOWLEDGE
	                             : CURL_HTTP_VERSION_1_1));
	curl_easy_setopt(curl, CURLOPT_FRESH_CONNECT, (long)call->needs_http2);
	curl_easy_setopt(curl, CURLOPT_FORBID_REUSE, (long)call->needs_http2);
	curl_easy_setopt(curl, CURLOPT_IGNORE_CONTENT_LENGTH, (long)call->needs_http2);
	curl_easy_setopt(curl, CURLOPT_CERTINFO, (long)call->wants_certificate);
}

bool
call_start(CURLM *pool, struct http_call *call)
{
	int64_t waited = clock_steady() - call->began;

	if (call->method == NULL)
		return false;
	if (call->timeout > 0 && waited >= call->timeout) {
		call->timed_out = true;
		text_copy(call->error, sizeof(call->error), "timed out before it could start");
		return false;
	}

	CURL *curl = call->handle = xcheck(curl_easy_init());
	set_method(curl, call);
	curl_easy_setopt(curl, CURLOPT_URL, buf_text(&call->url));
	curl_easy_setopt(curl, CURLOPT_PATH_AS_IS, 1L);
	set_protocol(curl, call);
	curl_easy_setopt(curl, CURLOPT_HTTPHEADER, call->headers);
	curl_easy_setopt(curl, CURLOPT_USERAGENT, "larder/" PACKAGE_VERSION);
	curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
	curl_easy_setopt(curl, CURLOPT_NOPROGRESS, 0L);
	curl_easy_setopt(curl, CURLOPT_XFERINFOFUNCTION, check_cancelled);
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
	if (curl_multi_add_handle(pool, curl) == CURLM_OK)
		return true;
	text_copy(call->error, sizeof(call->error), "the call was not made");
	curl_easy_cleanup(curl);
	call->handle = NULL;
	return false;
}

static int64_t
certificate_expiry(CURL *curl)
{
	struct curl_certinfo *chain = NULL;

	if (curl_easy_getinfo(curl, CURLINFO_CERTINFO, &chain) != CURLE_OK ||
	    chain->num_of_certs == 0)
		return 0;
	for (const struct curl_slist *fact = chain->certinfo[0]; fact != NULL; fact = fact->next) {
		const char *date = text_after(fact->data, "Expire date:");

		if (date != NULL)
			return max64(curl_getdate(date, NULL), 0) * SECONDS;
	}
	return 0;
}

void
call_end(CURLM *pool, struct http_call *call, CURLcode code)
{
	long status = 0, port = 0;
	const char *address = NULL;

	curl_easy_getinfo(call->handle, CURLINFO_RESPONSE_CODE, &status);
	curl_easy_getinfo(call->handle, CURLINFO_PRIMARY_IP, &address);
	curl_easy_getinfo(call->handle, CURLINFO_PRIMARY_PORT, &port);
	if (address != NULL && route_was_direct(call, port))
		text_format(call->peer, sizeof(call->peer),
		    strchr(address, ':') != NULL ? "[%s]:%ld" : "%s:%ld", address, port);
	if (call->wants_certificate)
		call->certificate_expires_at = certificate_expiry(call->handle);
	optional_bytes -= call->counted;
	call->counted = 0;
	if (call->has_skipped_body)
		code = CURLE_OK;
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

bool
call_restart_with_bundle(CURLM *pool, struct http_call *call)
{
	if (!call->is_untrusted || call->reads_bundle || call->ca_pem != NULL ||
	    call->ca_file != NULL)
		return false;
	call->reads_bundle = true;
	call->error[0] = '\0';
	return call_start(pool, call);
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
