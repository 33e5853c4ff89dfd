#include "reapi/origin.h"

#include <string.h>

#include <curl/curl.h>

#include "base/text.h"
#include "base/thread.h"
#include "http.h"
#include "log.h"
#include "server.h"
#include "settings/settings.h"
#include "store/objects/writer.h"

#define REDIRECTS_MAX 10
#define STALL_TIMEOUT (30 * SECONDS)
#define ERROR_BODY_MAX (256 * KiB)

/* In one process, since each holds the buffers of libcurl and of TLS. */
#define DOWNLOADS_MAX 8

struct origin {
	bool is_secure;
	char host[256 + sizeof(":65535")]; /* with its port */
};

struct transfer {
	struct download *download;
	struct writer writer;
	struct hasher *hasher;
};

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t ended = PTHREAD_COND_INITIALIZER;
static int downloads;

bool
origin_is_url(const char *uri)
{
	return strncasecmp(uri, "http://", 7) == 0 || strncasecmp(uri, "https://", 8) == 0;
}

static bool
copy_part(struct buf *to, CURLU *url, CURLUPart part)
{
	char *text = NULL;

	if (curl_url_get(url, part, &text, part == CURLUPART_PORT ? CURLU_DEFAULT_PORT : 0) ==
	    CURLUE_OK)
		buf_puts(to, text);

	bool is_there = text != NULL;
	curl_free(text);
	return is_there;
}

/* libcurl reads the URL here as it will for the request, so the two cannot disagree. */
static bool
find_origin(struct origin *origin, CURLU *url)
{
	struct buf scheme = { 0 }, host = { 0 };
	bool is_valid = copy_part(&scheme, url, CURLUPART_SCHEME) &&
	    !copy_part(&host, url, CURLUPART_USER) && copy_part(&host, url, CURLUPART_HOST);

	buf_puts(&host, ":");
	*origin = (struct origin){ text_equal(scheme.data, "https") };
	is_valid = is_valid && (origin->is_secure || text_equal(scheme.data, "http")) &&
	    copy_part(&host, url, CURLUPART_PORT) &&
	    text_copy(origin->host, sizeof(origin->host), host.data);
	text_lower(origin->host);
	buf_free(&scheme);
	buf_free(&host);
	return is_valid;
}

/* An item without a port is for the scheme's own. */
static bool
is_item(const char *name, bool is_secure)
{
	const char *port = strrchr(name, ':');

	return settings_list_has(settings.asset_hosts, name, strlen(name)) ||
	    (text_equal(port, is_secure ? ":443" : ":80") &&
	        settings_list_has(settings.asset_hosts, name, (size_t)(port - name)));
}

static bool
is_listed(const struct origin *origin)
{
	char pattern[1 + sizeof(origin->host)];
	bool is_found = is_item(origin->host, origin->is_secure);

	for (const char *dot = origin->host; !is_found && (dot = strchr(dot + 1, '.')) != NULL;)
		is_found = text_format(pattern, sizeof(pattern), "*%s", dot) &&
		    is_item(pattern, origin->is_secure);
	return is_found;
}

static void
fail(struct download *download, enum grpc_code code, const char *message)
{
	download->code = code;
	download->message = message;
}

static bool
take(void *arg, const void *data, size_t size)
{
	struct transfer *transfer = arg;

	hasher_add(transfer->hasher, data, size);
	integrity_add(&transfer->download->integrity, data, size);
	return writer_append(&transfer->writer, data, size);
}

static void
judge(struct download *download, const struct http_call *call)
{
	if (call->status == 200)
		fail(download, GRPC_OK, "");
	else if (call->timed_out)
		fail(download, GRPC_DEADLINE_EXCEEDED, "The download took too long");
	else if (call->status == 401 || call->status == 403)
		fail(download, GRPC_PERMISSION_DENIED, "The origin refused the download");
	else if (call->status == 404 || call->status == 410)
		fail(download, GRPC_NOT_FOUND, "The origin does not have it");
	else
		fail(download, GRPC_ABORTED, "The download failed; the cache's log says why");
}

/* Makes one request. True if it was redirected, and `url` has moved on. */
static bool
get(struct transfer *transfer, CURLU *url, const struct origin *origin, bool sends_headers)
{
	struct download *download = transfer->download;
	const struct buf *headers = &download->headers;
	struct http_call call = { "GET", .timeout = max64(download->deadline - clock_steady(), 1),
		.stall_timeout = STALL_TIMEOUT, .reply_limit = ERROR_BODY_MAX, .sink = take,
		.sink_arg = transfer };

	copy_part(&call.url, url, CURLUPART_URL);
	for (size_t at = 0; sends_headers && at < headers->size;
	     at += strlen(headers->data + at) + 1)
		http_header(&call, "%s", headers->data + at);
	http_run(&call, 1);
	judge(download, &call);

	/* Only the host is logged: the rest of a URL may hold a secret. */
	const char *location = http_reply_header(&call, "Location");
	bool is_moved = call.status / 100 == 3 && location != NULL &&
	    curl_url_set(url, CURLUPART_URL, location, 0) == CURLUE_OK;
	if (call.status != 200 && !is_moved)
		log_info("cannot download an asset from %s: status %d %s", origin->host,
		    call.status, call.error);
	http_free(&call);
	return is_moved;
}

/* Without a checksum, nothing but TLS vouches for the bytes. */
static bool
may_visit(struct download *download, const struct origin *origin, const struct origin *first)
{
	if (!is_listed(origin)) {
		log_info("%s is not in ASSET_HOSTS", origin->host);
		fail(download, GRPC_PERMISSION_DENIED,
		    "The URL leads to a host that is not in ASSET_HOSTS");
	} else if (first->is_secure && !origin->is_secure && download->integrity.count == 0) {
		fail(download, GRPC_PERMISSION_DENIED,
		    "A redirect from https to http needs a checksum");
	} else {
		return true;
	}
	return false;
}

static void
follow(struct transfer *transfer, CURLU *url, const struct origin *first)
{
	struct download *download = transfer->download;
	struct origin origin = *first;

	for (int hops = 0; get(transfer, url, &origin,
	         origin.is_secure == first->is_secure && text_equal(origin.host, first->host));
	     hops++) {
		if (hops == REDIRECTS_MAX || !find_origin(&origin, url)) {
			fail(download, GRPC_ABORTED,
			    "The origin redirects too often, or to a URL that cannot be used");
			return;
		}
		if (!may_visit(download, &origin, first))
			return;
	}
}

/* A blob's key is known only at its end, so the writer begins under one that nothing has. */
static enum result
store(struct download *download, CURLU *url, const struct origin *first)
{
	struct transfer transfer = { download, .hasher = hasher_begin() };
	struct writer *writer = &transfer.writer;
	struct key unknown;

	blob_key(&unknown, download->project, &(struct blob){ 0 });
	integrity_begin(&download->integrity);
	if (writer_begin(writer, &unknown, PUT_IF_ABSENT, -1, download->writer) == R_DONE)
		follow(&transfer, url, first);
	download->blob = (struct blob){ hasher_end(transfer.hasher), writer->seal.size };
	if (!integrity_end(&download->integrity) && download->code == GRPC_OK)
		fail(download, GRPC_ABORTED, "The download does not match checksum.sri");

	blob_key(&writer->key, download->project, &download->blob);
	if (download->code == GRPC_OK && writer_seal(writer, &download->blob.sum) == R_DONE)
		writer_publish(writer, 1);
	writer_free(writer);
	if (writer->result == R_TOO_LARGE)
		fail(download, GRPC_ABORTED, "The asset is larger than MAX_ARTIFACT_SIZE");
	return writer->result == R_EXISTS || writer->result == R_TOO_LARGE ? R_DONE
	                                                                   : writer->result;
}

/* Those that wait hold threads, so they keep to the limit that uploads have. */
static bool
take_slot(int64_t deadline)
{
	if (server_is_saturated())
		return false;
	thread_will_wait();
	pthread_mutex_lock(&mutex);
	while (downloads == DOWNLOADS_MAX && clock_steady() < deadline)
		thread_wait(&ended, &mutex, deadline - clock_steady());

	bool is_taken = downloads < DOWNLOADS_MAX;
	downloads += is_taken;
	pthread_mutex_unlock(&mutex);
	return is_taken;
}

static void
leave_slot(void)
{
	pthread_mutex_lock(&mutex);
	downloads--;
	pthread_cond_signal(&ended);
	pthread_mutex_unlock(&mutex);
}

enum result
origin_download(struct download *download, const char *text)
{
	CURLU *url = xcheck(curl_url());
	enum result result = R_DONE;
	struct origin origin;

	if (curl_url_set(url, CURLUPART_URL, text, 0) != CURLUE_OK || !find_origin(&origin, url)) {
		fail(download, GRPC_NOT_FOUND, "The URL is malformed, or holds a password");
	} else if (may_visit(download, &origin, &origin)) {
		result = R_BUSY;
		if (take_slot(download->deadline)) {
			result = store(download, url, &origin);
			leave_slot();
		}
	}
	curl_url_cleanup(url);
	return result;
}
