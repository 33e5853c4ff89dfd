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
#define META_CREATED "x-amz-meta-larder-created"
#define META_WRITER "x-amz-meta-larder-writer"
#define META_NAME "x-amz-meta-larder-name"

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

/* An object from an earlier release, or from a Tuist node, tells only its age. */
static void
read_provenance(const struct http_call *call, struct seal *seal, int64_t stored_at)
{
	struct provenance *provenance = &seal->provenance;
	char name[3 * TOOL_KEY_SIZE];

	if (!text_to_number(http_reply_header(call, META_CREATED), &provenance->created_ns))
		provenance->created_ns = seal->written_ns ?: stored_at * NS_PER_MS;
	provenance_set_writer(provenance, http_reply_header(call, META_WRITER));
	if (text_copy(name, sizeof(name), http_reply_header(call, META_NAME) ?: "") &&
	    percent_decode(name))
		provenance_set_name(provenance, name);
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
	read_provenance(call, seal, object->stored_at);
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

/* A PUT, and the text that its headers point to. */
struct put {
	struct s3_request request;
	struct sha256_hex sum;
	char written[24], created[24], name[3 * TOOL_KEY_SIZE];
};

static void
add_provenance(struct put *put, const struct provenance *provenance)
{
	struct sigv4_pair *headers = put->request.headers;
	struct buf name = { 0 };

	text_format(put->created, sizeof(put->created), "%" PRId64, provenance->created_ns);
	percent_encode(&name, provenance->name, "/");
	text_copy(put->name, sizeof(put->name), buf_text(&name));
	buf_free(&name);
	sigv4_add(headers, META_CREATED, provenance->created_ns != 0 ? put->created : NULL);
	sigv4_add(headers, META_WRITER, provenance->writer[0] != '\0' ? provenance->writer : NULL);
	sigv4_add(headers, META_NAME, put->name[0] != '\0' ? put->name : NULL);
}

static const struct s3_request *
describe(struct put *put, const struct key *key, const struct seal *seal, struct http_body body)
{
	struct sigv4_pair *headers = put->request.headers;

	put->request = (struct s3_request){ "PUT", remote_bucket(key), key->path,
		.headers = { { "content-type", "application/octet-stream" } }, .body = body,
		.body_sum = body.size > 0 ? &seal->sum : NULL };
	put->sum = sha256_hex(seal->sum);
	text_format(put->written, sizeof(put->written), "%" PRId64, seal->written_ns);
	sigv4_add(headers, META_SUM, seal->has_sum ? put->sum.text : NULL);
	sigv4_add(headers, META_WRITTEN, put->written);
	sigv4_add(headers, META_DECLARED, seal->is_declared ? put->sum.text : NULL);
	sigv4_add(headers, META_ATTRIBUTES, seal->attributes[0] != '\0' ? seal->attributes : NULL);
	add_provenance(put, &seal->provenance);
	return &put->request;
}

void
remote_prepare_write(
    struct http_call *call, const struct key *key, const struct seal *seal, struct http_body body)
{
	struct put put;

	s3_prepare(call, describe(&put, key, seal, body));
}

enum result
remote_write_outcome(const struct http_call *call, const struct key *key)
{
	return s3_outcome(call, &(struct s3_request){ "PUT", remote_bucket(key), key->path });
}

enum result
remote_write_in_parts(const struct key *key, const struct seal *seal, struct http_body body)
{
	struct put put;

	return s3_put_in_parts(describe(&put, key, seal, body), remember_upload, (void *)key);
}

enum result
remote_renew(const struct key *key, const struct seal *seal, const struct remote_object *object)
{
	struct put put;

	return s3_copy_onto_itself(
	    describe(&put, key, seal, (struct http_body){ 0 }), object->etag);
}

enum result
remote_delete(const struct key *key)
{
	enum result result = s3_do(&(struct s3_request){ "DELETE", remote_bucket(key), key->path });

	return result == R_MISSING ? R_DONE : result;
}

static int
lock_project(const char *kind, const struct project *project, enum lock_mode mode)
{
	char name[sizeof(project->name) + 16];

	text_format(name, sizeof(name), "%s %s", kind, project->name);
	return lock_take(name, mode);
}

/*
 * The kernel lets shared holders starve an exclusive one, so all pass one by one through a gate.
 * The exclusive holder keeps that shut, so whoever is through it has nothing more to wait for.
 */
int
remote_lock_shared(const struct project *project, bool may_wait)
{
	int gate = lock_project("gate", project, may_wait ? LOCK_EXCLUSIVE : LOCK_IF_FREE);
	int lock = gate != -1 ? lock_project("objects", project, LOCK_SHARED) : -1;

	lock_release(gate);
	return lock;
}

enum result
remote_run_alone(const struct project *project, enum result (*work)(void *arg), void *arg)
{
	int gate = lock_project("gate", project, LOCK_EXCLUSIVE);
	int lock = gate != -1 ? lock_project("objects", project, LOCK_EXCLUSIVE) : -1;
	enum result result = lock != -1 ? work(arg) : R_BUSY;

	lock_release(lock);
	lock_release(gate);
	return result;
}
