/* Tuist's module cache: built frameworks, uploaded in parts. The id in the path means nothing. */
#include "protocols/protocols.h"

#include "base/text.h"
#include "body.h"
#include "count.h"
#include "store/objects/artifact.h"
#include "store/objects/multipart.h"
#include "store/objects/presence.h"

struct protocol module_protocol = { "module" };

static bool
find_key(struct request *req, struct key *key)
{
	if (key_for_module(key, &req->project, request_query(req, "cache_category") ?: "builds",
	        request_query(req, "hash"), request_query(req, "name")))
		return true;
	reply_error(req, 422, "Missing or invalid hash, name or cache_category");
	return false;
}

void
module_exists(struct request *req)
{
	struct artifact artifact;
	struct key key;

	if (!find_key(req, &key))
		return;
	if (artifact_find(&artifact, &key) == R_DONE) {
		count_hit(req, artifact.tier);
		reply_empty(req, 204);
	} else {
		reply_miss(req);
	}
	artifact_close(&artifact);
}

void
module_download(struct request *req)
{
	struct key key;

	if (find_key(req, &key))
		deliver(req, &key, IMMUTABLE);
}

void
module_start(struct request *req)
{
	static const char no_need[] = "{\"upload_id\":null}";
	struct session_id id;
	struct key key;

	if (!find_key(req, &key))
		return;

	enum result result = presence_is_stored(&key) ? R_EXISTS : multipart_start(&id, &key);
	if (result == R_DONE) {
		json_object *body = json_object_new_object();

		json_set_text(body, "upload_id", id.text);
		reply_json(req, 200, body);
	} else if (result == R_EXISTS) {
		reply_bytes(req, 200, TYPE_JSON, no_need, sizeof(no_need) - 1);
	} else {
		reply_fault(req, result);
	}
}

static void
reply_for_session(struct request *req, enum result result)
{
	if (result == R_MISSING)
		reply_error(req, 404, "There is no such upload; it may have expired");
	else
		reply_stored(req, result, 204);
}

void
module_part(struct request *req)
{
	const char *session = request_query(req, "upload_id");
	int64_t number;
	bool is_oversize;

	if (session == NULL || !text_to_number(request_query(req, "part_number"), &number) ||
	    number < 1 || number > PART_NUMBER_MAX) {
		reply_error(req, 400, "upload_id and a part_number from 1 to 10000 are required");
		return;
	}

	enum result result = upload_part(req, session, number, &is_oversize);
	if (result == R_TOO_LARGE && !is_oversize)
		reply_error(req, 422, "The parts together are too large");
	else
		reply_for_session(req, result);
}

/* How many parts there are, if the list is 1 to that number in any order; otherwise 0. */
static int64_t
count_parts(json_object *list)
{
	bool is_listed[PART_NUMBER_MAX + 1] = { false };
	int64_t count = (int64_t)json_length(list);

	for (int64_t i = 0; i < count; i++) {
		json_object *item = json_object_array_get_idx(list, (size_t)i);
		int64_t number =
		    json_object_is_type(item, json_type_int) ? json_object_get_int64(item) : 0;

		if (number < 1 || number > min64(count, PART_NUMBER_MAX) || is_listed[number])
			return 0;
		is_listed[number] = true;
	}
	return count;
}

void
module_complete(struct request *req)
{
	const char *session = request_query(req, "upload_id");
	json_object *body = body_json(req, NULL),
	            *declared = json_object_object_get(body, "checksum_sha256");
	struct sha256 sum;

	if (body == NULL)
		return;
	if (session == NULL) {
		reply_error(req, 400, "upload_id is required");
	} else if (declared != NULL && !sha256_parse(&sum, json_text(declared))) {
		reply_error(req, 400, "checksum_sha256 must be 64 hex digits");
	} else {
		enum result result = multipart_complete(&req->project, session,
		    count_parts(json_member(body, "parts", json_type_array)),
		    declared != NULL ? &sum : NULL, req->writer);

		if (result == R_CUT)
			reply_error(req, 400,
			    "parts must list just the parts received, numbered from 1 with no gap");
		else
			reply_for_session(req, result);
	}
	json_object_put(body);
}

void
module_delete(struct request *req)
{
	struct key key;

	if (find_key(req, &key))
		reply_removed(req, &key);
}
