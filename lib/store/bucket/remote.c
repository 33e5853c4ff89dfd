#include "store/bucket/remote.h"

#include <inttypes.h>
#include <string.h>

#include "base/text.h"
#include "log.h"
#include "node.h"
#include "settings/settings.h"
#include "store/index/transfers.h"

#define META_SUM "x-amz-meta-larder-sha256"
#define META_DECLARED "x-amz-meta-tuist-checksum-sha256" /* as a Tuist node has it */
#define META_WRITTEN "x-amz-meta-larder-written"
#define META_ATTRIBUTES "x-amz-meta-larder-attributes"

#define FIRST_DELAY 40
#define DELAY_MAX 640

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
read_headers(const struct http_call *call, const struct key *key, struct seal *seal,
    struct remote_object *object)
{
	const char *etag = http_reply_header(call, "etag");
	const char *attributes = http_reply_header(call, META_ATTRIBUTES);

	*seal = (struct seal){ 0 };
	seal->is_declared = sha256_parse(&seal->sum, http_reply_header(call, META_DECLARED));
	seal->has_sum =
	    seal->is_declared || sha256_parse(&seal->sum, http_reply_header(call, META_SUM));
	text_to_number(http_reply_header(call, META_WRITTEN), &seal->written_ns);
	object->stored_at = http_modified_at(call);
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

void
remote_prepare_find(struct http_call *call, const struct key *key, int64_t body_limit)
{
	call->skips_long_body = body_limit > 0;
	call->reply_limit = (size_t)body_limit;
	s3_prepare(call,
	    &(struct s3_request){ body_limit > 0 ? "GET" : "HEAD", remote_bucket(key), key->path });
}

bool
remote_has_body(const struct http_call *call)
{
	return call->skips_long_body && !call->has_skipped_body;
}

enum result
remote_read_reply(const struct http_call *call, const struct key *key, struct seal *seal,
    struct remote_object *object)
{
	struct s3_request request = { call->skips_long_body ? "GET" : "HEAD", remote_bucket(key),
		key->path };
	enum result result = s3_outcome(call, &request);

	if (call->has_skipped_body && http_reply_header(call, "content-length") == NULL)
		return R_TOO_LARGE;
	if (result == R_DONE)
		result = read_headers(call, key, seal, object);
	if (result != R_DONE || !remote_has_body(call))
		return result;
	if ((int64_t)call->reply.size == seal->size &&
	    (!seal->has_sum ||
	        sha256_equal(seal->sum, sha256_of(buf_text(&call->reply), call->reply.size))))
		return R_DONE;
	log_error("S3 gave other bytes for %s than were stored", key->path);
	return R_MISMATCH;
}

int64_t
remote_delay(int try)
{
	int64_t longest = min64(FIRST_DELAY << min64(try - 1, 10), DELAY_MAX);

	return longest / 2 + random_id() % (longest / 2);
}

bool
remote_pause(int try, int64_t deadline)
{
	int64_t delay = remote_delay(try);

	if (clock_steady() + 2 * delay >= deadline)
		return false;
	clock_sleep(delay);
	return true;
}

enum result
remote_head(const struct key *key, struct seal *seal, struct remote_object *object)
{
	struct http_call call = { .timeout = settings.s3_stall_timeout };

	remote_prepare_find(&call, key, 0);
	http_run(&call, 1);
	enum result result = remote_read_reply(&call, key, seal, object);
	http_free(&call);
	return result;
}

bool
remote_is_outdated(const struct seal *object, const struct index_entry *known)
{
	return object->written_ns != 0 && object->written_ns < known->seal.written_ns &&
	    !(known->seal.has_sum && sha256_equal(object->sum, known->seal.sum));
}

/* Passes a body on only if it is the version and the range that were asked for. */
struct reading {
	const struct http_call *call;
	const char *etag;
	int64_t offset, left;
	bool has_begun; /* this call's body */
	sink_fn *sink;
	void *arg;
	enum result stop;
};

static bool
starts_at(const struct http_call *call, int64_t offset)
{
	const char *range = http_reply_header(call, "content-range");
	char start[32];

	text_format(start, sizeof(start), "bytes %" PRId64 "-", offset);
	return range != NULL ? text_after(range, start) != NULL : offset == 0;
}

static bool
guard(void *arg, const void *data, size_t size)
{
	struct reading *reading = arg;

	if ((int64_t)size > reading->left ||
	    (!reading->has_begun &&
	        (!text_equal(http_reply_header(reading->call, "etag"), reading->etag) ||
	            !starts_at(reading->call, reading->offset))))
		reading->stop = R_MISSING;
	else if (!reading->sink(reading->arg, data, size))
		reading->stop = R_CUT;
	reading->has_begun = true;
	reading->offset += (int64_t)size;
	reading->left -= (int64_t)size;
	return reading->stop == R_DONE;
}

static enum result
read_rest(const struct key *key, struct reading *reading)
{
	char range[64];
	struct s3_request request = { "GET", remote_bucket(key), key->path,
		.headers = { { "if-match", reading->etag }, { "range", range } } };
	struct http_call call = { .sink = guard, .sink_arg = reading };

	text_format(range, sizeof(range), "bytes=%" PRId64 "-%" PRId64, reading->offset,
	    reading->offset + reading->left - 1);
	reading->call = &call;
	reading->has_begun = false;
	s3_prepare(&call, &request);
	http_run(&call, 1);

	enum result result = reading->stop ?: s3_outcome(&call, &request);
	http_free(&call);
	return reading->stop ?: reading->left == 0 ? R_DONE : result ?: R_BUSY;
}

enum result
remote_read(const struct key *key, const struct remote_object *object, int64_t offset, int64_t size,
    sink_fn *sink, void *arg)
{
	struct reading reading = { NULL, object->etag, offset, size, .sink = sink, .arg = arg };
	int64_t deadline = clock_steady() + settings.s3_lookup_timeout;
	enum result result;

	for (int try = 1; (result = read_rest(key, &reading)) == R_BUSY || result == R_TIMEOUT;
	     try++) {
		if (reading.has_begun) {
			deadline = clock_steady() + settings.s3_lookup_timeout;
			try = 1;
		}
		if (!remote_pause(try, deadline))
			break;
	}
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
