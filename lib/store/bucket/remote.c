#include "store/bucket/remote.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "log.h"
#include "metrics.h"
#include "node.h"
#include "settings/settings.h"
#include "store/index/transfers.h"

#define META_SUM "x-amz-meta-larder-sha256"
#define META_DECLARED "x-amz-meta-tuist-checksum-sha256" /* as a Tuist node has it */
#define META_WRITTEN "x-amz-meta-larder-written"
#define META_ATTRIBUTES "x-amz-meta-larder-attributes"

#define TIMEOUTS_TO_TRIP 8
#define TRIP_TIME (2 * SECONDS)

/* This process's look-ups. */
static metric timeouts_in_a_row, tripped_until, waiting_threads;

const char *
remote_bucket(const struct key *key)
{
	return settings.s3_xcode_cache_bucket != NULL && key_is_cas(key)
	    ? settings.s3_xcode_cache_bucket
	    : settings.s3_bucket;
}

bool
remote_is_current(const struct index_entry *known)
{
	return s3_is_configured() && !known->has_queued_upload &&
	    (!known->is_cleaning || known->in_s3);
}

static enum result
read_head(const struct http_call *call, const struct key *key, struct seal *seal,
    struct remote_object *object)
{
	const char *etag = http_reply_header(call, "etag");
	const char *attributes = http_reply_header(call, META_ATTRIBUTES);

	enum result result =
	    s3_outcome(call, &(struct s3_request){ "HEAD", remote_bucket(key), key->path });
	if (result != R_DONE)
		return result;

	*seal = (struct seal){ 0 };
	seal->is_declared = sha256_parse(&seal->sum, http_reply_header(call, META_DECLARED));
	seal->has_sum =
	    seal->is_declared || sha256_parse(&seal->sum, http_reply_header(call, META_SUM));
	text_to_number(http_reply_header(call, META_WRITTEN), &seal->written_ns);
	object->stall_timeout = call->timeout;
	text_copy(object->peer, sizeof(object->peer), call->peer);
	if (text_to_number(http_reply_header(call, "content-length"), &seal->size) &&
	    etag != NULL && text_is_printable(etag) &&
	    text_copy(object->etag, sizeof(object->etag), etag) &&
	    (attributes == NULL ||
	        text_copy(seal->attributes, sizeof(seal->attributes), attributes)))
		return R_DONE;
	log_error("S3 gave a malformed description of %s", key->path);
	return R_FAILED;
}

static void
prepare_head(struct http_call *call, const struct key *key, int64_t timeout)
{
	*call = (struct http_call){ .timeout = timeout };
	s3_prepare(call, &(struct s3_request){ "HEAD", remote_bucket(key), key->path });
}

enum result
remote_head(const struct key *key, struct seal *seal, struct remote_object *object)
{
	struct http_call call;

	prepare_head(&call, key, settings.s3_stall_timeout);
	http_run(&call, 1);
	enum result result = read_head(&call, key, seal, object);
	http_free(&call);
	return result;
}

bool
remote_is_outdated(const struct seal *object, const struct index_entry *known)
{
	return object->written_ns != 0 && object->written_ns < known->seal.written_ns &&
	    !(known->seal.has_sum && sha256_equal(object->sum, known->seal.sum));
}

/* Asks about the queries that are pending. Returns how many still are afterwards. */
static size_t
ask(struct remote_query *queries, size_t count, int64_t timeout)
{
	struct http_call *calls = xcalloc(count, sizeof(*calls));
	bool has_timed_out = false, has_answered = false;
	size_t unanswered = 0;

	for (size_t i = 0; i < count; i++)
		if (queries[i].is_pending)
			prepare_head(&calls[i], queries[i].key, timeout);
	http_run(calls, count);

	for (size_t i = 0; i < count; i++) {
		struct remote_query *query = &queries[i];

		/* One log line says as much as a thousand. */
		if (query->is_pending && calls[i].timed_out && has_timed_out)
			query->result = R_TIMEOUT;
		else if (query->is_pending)
			query->result =
			    read_head(&calls[i], query->key, &query->seal, &query->object);
		if (query->result == R_DONE && remote_is_outdated(&query->seal, &query->known))
			query->result = R_MISSING;
		has_timed_out |= calls[i].timed_out;
		has_answered |= calls[i].status != 0;
		query->is_pending = query->result == R_BUSY;
		unanswered += query->is_pending;
		http_free(&calls[i]);
	}
	free(calls);

	if (has_answered)
		timeouts_in_a_row = 0;
	else if (has_timed_out && ++timeouts_in_a_row >= TIMEOUTS_TO_TRIP)
		tripped_until = clock_steady() + TRIP_TIME;
	return unanswered;
}

static bool
changes_index(const struct remote_query *query)
{
	const struct index_entry *known = &query->known;

	if (known->on_disk || !remote_is_current(known))
		return false;
	if (query->result == R_DONE)
		return !known->in_s3 || known->confirmed_at < clock_wall() - INDEX_TRUST_TIME / 2;
	return query->result == R_MISSING && known->in_s3;
}

static void
update_index(const struct remote_query *queries, size_t count)
{
	struct db *db = NULL;

	for (const struct remote_query *query = queries; query < queries + count; query++) {
		if (!changes_index(query))
			continue;
		if (db == NULL)
			db = db_write(DB_METADATA, query->result == R_DONE ? DB_OPTIONAL : DB_LAZY);
		index_note_remote(
		    db, query->key, &query->known, query->result == R_DONE ? query->seal.size : -1);
	}
	if (db != NULL)
		db_end(db);
}

void
remote_find(struct remote_query *queries, size_t count)
{
	int64_t deadline = clock_steady() + settings.s3_lookup_timeout;
	struct db *db = db_read(DB_METADATA);
	size_t open = 0;

	for (size_t i = 0; i < count; i++) {
		index_find(db, queries[i].key, &queries[i].known);
		queries[i].is_pending = db_ok(db) && remote_is_current(&queries[i].known);
		queries[i].result = db_ok(db) && !queries[i].is_pending ? R_MISSING : R_FAILED;
		open += queries[i].is_pending;
	}
	db_end(db);

	/* A stalled S3 may take half of the threads, and no more. */
	if (++waiting_threads <= settings.fcgi_threads / 2 && clock_steady() >= tripped_until)
		for (int try = 0; try < 2 && open > 0 && clock_steady() < deadline; try++)
			open = ask(queries, count, max64(deadline - clock_steady(), 1));
	waiting_threads--;
	update_index(queries, count);
}

/* Passes a body on only if it is the version and the range that were asked for. */
struct guarded_sink {
	const struct http_call *call;
	const char *etag;
	bool is_range;
	sink_fn *sink;
	void *arg;
	enum result stop;
};

static bool
guard(void *arg, const void *data, size_t size)
{
	struct guarded_sink *guarded = arg;

	if (!text_equal(http_reply_header(guarded->call, "etag"), guarded->etag) ||
	    (guarded->is_range && http_reply_header(guarded->call, "content-range") == NULL))
		guarded->stop = R_MISSING;
	else if (!guarded->sink(guarded->arg, data, size))
		guarded->stop = R_CUT;
	return guarded->stop == R_DONE;
}

enum result
remote_read(const struct key *key, const struct remote_object *object, int64_t offset, int64_t size,
    sink_fn *sink, void *arg)
{
	struct s3_request request = { "GET", remote_bucket(key), key->path,
		.headers = { { "if-match", object->etag } } };
	struct http_call call = { .sink = guard, .stall_timeout = object->stall_timeout };
	struct guarded_sink guarded = { &call, object->etag, size >= 0, sink, arg };
	char range[64];

	if (size >= 0) {
		text_format(
		    range, sizeof(range), "bytes=%" PRId64 "-%" PRId64, offset, offset + size - 1);
		sigv4_add(request.headers, "range", range);
	}
	call.sink_arg = &guarded;
	s3_prepare(&call, &request);
	http_run(&call, 1);

	enum result result = guarded.stop != R_DONE ? guarded.stop : s3_outcome(&call, &request);
	http_free(&call);
	return result;
}

static void
remember_upload(void *key, const char *upload_id)
{
	transfers_set_upload_id(key, upload_id);
}

enum result
remote_write(const struct key *key, const struct seal *seal, struct http_body body)
{
	struct sha256_hex sum = sha256_hex(seal->sum);
	char written[24];
	struct s3_request request = { "PUT", remote_bucket(key), key->path,
		.headers = { { "content-type", "application/octet-stream" }, { META_SUM, sum.text },
		    { META_WRITTEN, written } },
		.body = body, .body_sum = &seal->sum };

	text_format(written, sizeof(written), "%" PRId64, seal->written_ns);
	sigv4_add(request.headers, META_DECLARED, seal->is_declared ? sum.text : NULL);
	sigv4_add(request.headers, META_ATTRIBUTES,
	    seal->attributes[0] != '\0' ? seal->attributes : NULL);
	if (body.data == NULL && body.size > settings.s3_part_size)
		return s3_put_in_parts(&request, remember_upload, (void *)key);
	return s3_do(&request);
}

enum result
remote_delete(const struct key *key)
{
	enum result result = s3_do(&(struct s3_request){ "DELETE", remote_bucket(key), key->path });

	return result == R_MISSING ? R_DONE : result;
}

/* The kernel lets shared holders starve an exclusive one, so all pass one by one through a gate. */
int
remote_lock(const struct project *project, bool is_exclusive)
{
	char name[sizeof(project->name) + 16];

	text_format(name, sizeof(name), "gate %s", project->name);
	int gate = lock_take(name, LOCK_EXCLUSIVE);
	text_format(name, sizeof(name), "objects %s", project->name);
	int lock = gate != -1 ? lock_take(name, is_exclusive ? LOCK_EXCLUSIVE : LOCK_SHARED) : -1;
	lock_release(gate);
	return lock;
}
