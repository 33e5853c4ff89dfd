#include "usage.h"

#include <limits.h>
#include <string.h>
#include <unistd.h>

#include "auth_server.h"
#include "base/digest.h"
#include "base/text.h"
#include "base/thread.h"
#include "log.h"
#include "settings/settings.h"

#define BATCH_EVENTS 100
#define BATCH_WAIT (5 * SECONDS)
#define CALL_TIMEOUT (3 * SECONDS)
#define STOP_WAIT (2 * SECONDS)
#define QUEUE_BYTES (512 * KiB)

/* Events as JSON, a line each. */
static struct feed {
	const char *path, *id_name;
	struct buf lines;
	int64_t count, since;
} feeds[USAGE_FEEDS] = {
	[USAGE_CAS] = { "/webhooks/cache", "cas_id" },
	[USAGE_GRADLE] = { "/webhooks/gradle-cache", "cache_key" },
};

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static pthread_t sender;
static bool is_running, is_stopping;
static int64_t stop_by;

void
usage_record(const struct request *req, enum usage_feed which, const char *id, int64_t size)
{
	struct feed *feed = &feeds[which];
	struct project account = req->project;
	struct buf line = { 0 };

	if (!is_running || size < 0)
		return;

	char *handle = account.name;
	json_object *event = json_object_new_object();
	json_set_text(event, "account_handle", strsep(&handle, "/"));
	json_set_text(event, "project_handle", handle);
	json_set_text(event, "action", req->is_write ? "upload" : "download");
	json_set_number(event, "size", size);
	json_set_text(event, feed->id_name, id);
	json_finish(&line, event);

	pthread_mutex_lock(&mutex);
	if (feed->lines.size + line.size >= QUEUE_BYTES) {
		metrics_count(COUNT_EVENTS_DROPPED);
	} else {
		buf_printf(&feed->lines, "%s\n", line.data);
		if (feed->count++ == 0)
			feed->since = clock_steady();
		if (feed->count == 1 || feed->count == BATCH_EVENTS)
			pthread_cond_signal(&changed);
	}
	pthread_mutex_unlock(&mutex);
	buf_free(&line);
}

/* With the mutex held. Returns how many events it took. */
static int64_t
take_batch(struct feed *feed, struct buf *body)
{
	int64_t count = min64(feed->count, BATCH_EVENTS);
	const char *line = feed->lines.data;

	buf_puts(body, "{\"events\":[");
	for (int64_t i = 0; i < count; i++) {
		size_t length = strcspn(line, "\n");

		buf_add(body, line, length);
		buf_puts(body, i + 1 < count ? "," : "]}");
		line += length + 1;
	}

	size_t left = feed->lines.size - (size_t)(line - feed->lines.data);
	memmove(feed->lines.data, line, left);
	buf_truncate(&feed->lines, left);
	feed->count -= count;
	return count;
}

static bool
post(const struct feed *feed, const struct buf *body)
{
	const char *key = settings.tuist_cache_api_key;
	struct sha256_hex signature = sha256_hex(sha256_hmac(key, strlen(key), body->data));
	struct http_call call = { .timeout = CALL_TIMEOUT };
	char host[HOST_NAME_MAX + 1] = "";

	gethostname(host, sizeof(host) - 1);
	http_header(&call, "x-cache-signature: %s", signature.text);
	http_header(&call, "x-cache-endpoint: %s",
	    settings.public_host != NULL ? settings.public_host : host);
	auth_server_post(&call, feed->path, body);

	bool is_sent = call.status / 100 == 2;
	if (call.status == 0)
		log_warning("usage events dropped: %s: %s", call.url.data, call.error);
	else if (!is_sent)
		log_warning("usage events dropped: %s answered %d", call.url.data, call.status);
	http_free(&call);
	return is_sent;
}

static int64_t
due_at(const struct feed *feed)
{
	if (feed->count == 0)
		return INT64_MAX;
	return feed->count >= BATCH_EVENTS || is_stopping ? 0 : feed->since + BATCH_WAIT;
}

static void *
send_events(void *arg)
{
	int64_t paused_until = 0; /* a server that is down gets one call in each BATCH_WAIT */

	pthread_mutex_lock(&mutex);
	for (size_t turn = 0;; turn++) {
		struct feed *one = &feeds[turn % USAGE_FEEDS],
		            *other = &feeds[(turn + 1) % USAGE_FEEDS];
		struct feed *feed =
		    due_at(one) <= max64(due_at(other), clock_steady()) ? one : other;
		int64_t wait = max64(due_at(feed), paused_until) - clock_steady();
		struct buf body = { 0 };

		if (is_stopping && (wait > 0 || clock_steady() >= stop_by))
			break;
		if (wait > 0) {
			thread_wait(&changed, &mutex, min64(wait, HOURS));
			continue;
		}

		int64_t count = take_batch(feed, &body);
		pthread_mutex_unlock(&mutex);
		bool is_sent = post(feed, &body);
		tally_add(
		    &metrics->counters[is_sent ? COUNT_EVENTS_SENT : COUNT_EVENTS_DROPPED], count);
		paused_until = is_sent ? 0 : clock_steady() + BATCH_WAIT;
		buf_free(&body);
		pthread_mutex_lock(&mutex);
	}
	pthread_mutex_unlock(&mutex);
	return NULL;
}

void
usage_start(void)
{
	if (settings.tuist_cache_api_key != NULL && settings.server_url != NULL)
		is_running = thread_start(&sender, send_events, NULL);
}

void
usage_stop(void)
{
	if (!is_running)
		return;
	pthread_mutex_lock(&mutex);
	is_stopping = true;
	stop_by = clock_steady() + STOP_WAIT;
	pthread_cond_signal(&changed);
	pthread_mutex_unlock(&mutex);
	pthread_join(sender, NULL);
}
