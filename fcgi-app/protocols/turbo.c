/* Turborepo's remote cache, version 8. The path names the project, so its team is ignored. */
#include "protocols/protocols.h"

#include "attributes.h"
#include "base/text.h"
#include "budget.h"
#include "settings/settings.h"
#include "store/objects/artifact.h"

#define QUERY_HASHES_MAX 10000

static const char *const kept_headers[] = { "x-artifact-tag", "x-artifact-duration",
	"x-artifact-sha", "x-artifact-dirty-hash", NULL };

/* The code "forbidden" makes turbo stop reading too, so a refused write has another. */
static void
refuse(struct request *req, int status, const char *message)
{
	json_object *body = json_object_new_object();
	json_object *error = json_set(body, "error", json_object_new_object());

	if (is_fault(status) && !req->is_write)
		status = 404;
	json_set_text(body, "message", message);
	json_set_text(error, "message", message);
	json_set_text(error, "code",
	    status != 403       ? "error"
	        : req->is_write ? "read_only"
	                        : "forbidden");
	reply_header(req, "Cache-Control", "no-store");
	reply_json(req, status, body);
}

struct protocol turbo_protocol = { "turbo", refuse };

void
turbo_status(struct request *req)
{
	json_object *body = json_object_new_object();

	json_set_text(body, "status", "enabled");
	reply_json(req, 200, body);
}

void
turbo_put(struct request *req)
{
	char attributes[ATTRIBUTES_MAX];
	struct key key;

	if (!plain_key(req, &key))
		return;
	if (!attributes_from_headers(attributes, req, kept_headers)) {
		reply_error(
		    req, 400, "The x-artifact headers must be text, and less than 1 KiB together");
		return;
	}

	enum result result = upload_body(req, &key,
	    (struct upload_options){ PUT_REPLACE, .attributes = attributes, .name = req->id });
	if (result == R_DONE) {
		json_object *body = json_object_new_object();

		json_append(json_set(body, "urls", json_object_new_array()),
		    json_object_new_string(req->id));
		reply_json(req, 202, body);
	} else {
		reply_fault(req, result);
	}
}

/* Its analytics; the metrics here count the same hits. */
void
turbo_events(struct request *req)
{
	reply_stored(req, request_pour(req, REQUEST_JSON_MAX, NULL, NULL), 200);
}

static void
describe(void *info, const char *name, const char *value)
{
	int64_t duration;

	if (text_equal(name, "x-artifact-duration") && text_to_number(value, &duration))
		json_set_number(info, "taskDurationMs", duration);
	else if (text_equal(name, "x-artifact-tag"))
		json_set_text(info, "tag", value);
	else if (text_equal(name, "x-artifact-sha"))
		json_set_text(info, "sha", value);
	else if (text_equal(name, "x-artifact-dirty-hash"))
		json_set_text(info, "dirtyHash", value);
}

/* NULL, which is JSON's null, for a miss. */
static json_object *
look_up(const struct key *key, bool may_ask_s3)
{
	struct artifact artifact;
	json_object *info = NULL;

	if ((may_ask_s3 ? artifact_find : artifact_open)(&artifact, key) == R_DONE) {
		info = json_object_new_object();
		json_set_number(info, "size", artifact.seal.size);
		json_set_number(info, "taskDurationMs", 0);
		attributes_each(artifact.seal.attributes, describe, info);
	}
	artifact_close(&artifact);
	return info;
}

/* Adds one member to the reply, which as a whole could be too large to build in memory. */
static void
add_member(struct spool *reply, const char *name, json_object *value)
{
	struct buf text = { 0 };

	buf_puts(&text, reply->size > 1 ? "," : "");
	json_finish(&text, xcheck(json_object_new_string(name)));
	buf_puts(&text, ":");
	json_finish(&text, value);
	spool_add(reply, text.data, text.size);
	buf_free(&text);
}

static bool
look_up_all(struct spool *reply, const struct project *project, json_object *hashes)
{
	int64_t deadline = clock_steady() + settings.s3_lookup_timeout;
	bool is_sound = hashes != NULL && json_length(hashes) <= QUERY_HASHES_MAX;
	json_object *seen = xcheck(json_object_new_object());
	struct key key;

	spool_add(reply, "{", 1);
	for (size_t i = 0; is_sound && i < json_length(hashes); i++) {
		const char *hash = json_text(json_object_array_get_idx(hashes, i));

		is_sound = key_for_text(&key, project, turbo_protocol.name, hash);
		if (is_sound && !json_object_object_get_ex(seen, hash, NULL)) {
			json_object_object_add(seen, hash, NULL);
			add_member(reply, hash, look_up(&key, clock_steady() < deadline));
		}
	}
	spool_add(reply, "}", 1);
	json_object_put(seen);
	return is_sound;
}

void
turbo_query(struct request *req)
{
	json_object *body = body_json(req, NULL);
	struct spool reply = { 0 };

	if (body == NULL)
		return;

	bool is_sound =
	    look_up_all(&reply, &req->project, json_member(body, "hashes", json_type_array));
	json_object_put(body);
	budget_release();
	if (is_sound)
		reply_spool(req, 200, TYPE_JSON, &reply);
	else
		reply_error(req, 400, "Expected {\"hashes\": [...]} with at most 10,000 hashes");
	spool_free(&reply);
}
