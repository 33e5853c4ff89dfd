/* Bazel's HTTP cache, over the same blobs and action results as gRPC. */
#include "protocols/protocols.h"

#include "base/text.h"
#include "count.h"
#include "reapi/reapi.h"
#include "store/objects/artifact.h"

struct protocol bazel_protocol = { "bazel" };

static bool
find_key(struct request *req, const char *folder, struct key *key, struct sha256 *sum)
{
	if (!sha256_parse(sum, req->id)) {
		reply_error(req, 422, "A key is 64 hex digits");
		return false;
	}

	struct sha256_hex lower_case = sha256_hex(*sum);
	return key_for_id(key, &req->project, folder, lower_case.text);
}

/* The empty blob always exists. */
void
bazel_get_blob(struct request *req)
{
	struct sha256 sum;
	struct key key;

	if (!find_key(req, BAZEL_BLOBS, &key, &sum))
		return;
	if (sha256_equal(sum, sha256_of("", 0)))
		reply_bytes(req, 200, TYPE_BYTES, "", 0);
	else
		deliver(req, &key, IMMUTABLE);
}

void
bazel_put_blob(struct request *req)
{
	struct sha256 sum;
	struct key key;

	if (find_key(req, BAZEL_BLOBS, &key, &sum))
		reply_stored(req,
		    upload_body(req, &key, (struct upload_options){ PUT_IF_ABSENT, &sum }), 200);
}

void
bazel_delete_blob(struct request *req)
{
	struct sha256 sum;
	struct key key;

	if (find_key(req, BAZEL_BLOBS, &key, &sum))
		reply_removed(req, &key);
}

/* ccache keeps bytes of its own here, which name no blobs. */
static bool
lacks_outputs(const struct project *project, struct spool *result)
{
#ifdef WITH_REAPI
	enum result outcome = reapi_check_outputs(project, result);

	return outcome != R_DONE && outcome != R_MISMATCH;
#else
	return false;
#endif
}

/* The low bits of a message's first byte are a wire type. ccache's is none that is in use. */
static bool
check_first_byte(void *is_message, const void *data, size_t size)
{
	int type = *(const unsigned char *)data & 7;

	*(bool *)is_message = type <= 2 || type == 5;
	return true;
}

static bool
may_be_result(struct artifact *artifact)
{
	bool is_message = true;

	artifact_read(artifact, 0, 1, check_first_byte, &is_message);
	return is_message;
}

/* With `is_any_size`, only what cannot be an action result is ever too large. */
static enum result
load(struct spool *to, const struct key *key, enum tier *tier, bool is_any_size)
{
	struct artifact artifact;
	enum result result = artifact_find(&artifact, key);

	if (result == R_DONE)
		result = artifact.seal.size <= ACTION_RESULT_MAX ||
		        (is_any_size && may_be_result(&artifact))
		    ? artifact_read(&artifact, 0, artifact.seal.size, spool_add, to)
		    : R_TOO_LARGE;
	*tier = artifact.tier;
	artifact_close(&artifact);
	return result;
}

enum result
bazel_load_action(struct spool *to, const struct key *key, enum tier *tier)
{
	return load(to, key, tier, false);
}

/* It is sent from a spool, so that the bytes that go out are the ones that were checked. */
void
bazel_get_action(struct request *req)
{
	struct spool body = { 0 };
	struct sha256 sum;
	struct key key;
	enum tier tier;

	if (!find_key(req, BAZEL_ACTIONS, &key, &sum))
		return;

	enum result result = load(&body, &key, &tier, true);
	if (result == R_TOO_LARGE) {
		deliver(req, &key, OVERWRITABLE);
	} else if (result != R_DONE || lacks_outputs(&req->project, &body)) {
		reply_miss(req);
	} else {
		count_hit(req, tier);
		reply_header(req, "Cache-Control", "private, no-cache");
		reply_spool(req, 200, TYPE_BYTES, &body);
	}
	spool_free(&body);
}

void
bazel_put_action(struct request *req)
{
	struct sha256 sum;
	struct key key;

	if (find_key(req, BAZEL_ACTIONS, &key, &sum))
		reply_stored(
		    req, upload_body(req, &key, (struct upload_options){ PUT_REPLACE }), 200);
}

void
bazel_delete_action(struct request *req)
{
	struct sha256 sum;
	struct key key;

	if (find_key(req, BAZEL_ACTIONS, &key, &sum))
		reply_removed(req, &key);
}
