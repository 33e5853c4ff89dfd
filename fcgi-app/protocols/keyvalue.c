/* Tuist's key-value entries, which map an Xcode cache key to its outputs. */
#include "protocols/protocols.h"

#include "store/objects/entry.h"

struct protocol keyvalue_protocol = { "keyvalue" };

void
keyvalue_get(struct request *req)
{
	struct entry entry = { 0 };
	struct key key;
	enum tier tier;

	if (!key_for_entry(&key, &req->project, req->id)) {
		reply_error(req, 422, "Invalid cas_id");
	} else if (entry_get(&entry, &key, &tier) != R_DONE) {
		reply_miss(req);
	} else {
		reply_count_hit(req, tier);
		reply_header(req, "Cache-Control", "private, no-cache");
		reply_bytes(req, 200, TYPE_JSON, entry.value.data, entry.value.size);
	}
	entry_free(&entry);
}

/* What is stored is the reply itself, so that a hit has nothing to build. */
static bool
make_entry(struct entry *entry, const struct project *project, json_object *given)
{
	json_object *reply = json_object_new_object();
	json_object *entries = json_set(reply, "entries", json_object_new_array());
	bool is_sound = given != NULL;

	for (size_t i = 0; is_sound && i < json_length(given); i++) {
		json_object *value =
		    json_member(json_object_array_get_idx(given, i), "value", json_type_string);
		struct sha256 unused;
		struct key blob;

		if ((is_sound = value != NULL))
			json_set(json_append(entries, json_object_new_object()), "value",
			    json_object_get(value));
		if (sha256_parse(&unused, json_text(value)) &&
		    key_for_cas(&blob, project, json_text(value)))
			entry_name_blob(entry, &blob);
	}
	json_finish(&entry->value, reply);
	return is_sound;
}

void
keyvalue_put(struct request *req)
{
	json_object *body = upload_json(req), *id = json_member(body, "cas_id", json_type_string);
	struct entry entry = { 0 };
	struct key key;

	if (body == NULL)
		return;
	if (json_object_get_string_len(id) == 0 ||
	    !make_entry(&entry, &req->project, json_member(body, "entries", json_type_array)))
		reply_error(req, 400,
		    "Expected {\"cas_id\": \"...\", \"entries\": [{\"value\": \"...\"}]}");
	else if (!key_for_entry(&key, &req->project, json_text(id)))
		reply_error(req, 422, "Invalid cas_id");
	else
		reply_stored(req, entry_put(&entry, &key), 204);
	entry_free(&entry);
	json_object_put(body);
}
