/* Tuist's key-value entries, which map an Xcode cache key to its outputs. */
#include "protocols/protocols.h"

#include "base/file.h"
#include "count.h"
#include "store/objects/entry.h"

struct protocol keyvalue_protocol = { "keyvalue" };

/* A large value moves to a spool first, since its client may be slow to read it. */
static void
send_value(struct request *req, struct entry *entry)
{
	struct spool value = { 0 };

	if (entry->value.size + entry->blobs.size > FILE_CHUNK &&
	    spool_add(&value, entry->value.data, entry->value.size)) {
		buf_free(&entry->value);
		buf_free(&entry->blobs);
		reply_spool(req, 200, TYPE_JSON, &value);
	} else {
		reply_bytes(req, 200, TYPE_JSON, entry->value.data, entry->value.size);
	}
	spool_free(&value);
}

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
		count_hit(req, tier);
		reply_header(req, "Cache-Control", "private, no-cache");
		send_value(req, &entry);
	}
	entry_free(&entry);
}

/* Of {"value": "..."}, keeps the string, which takes a tenth of the memory. The rest become null.
 */
static bool
keep_value(void *arg, json_object **item)
{
	*item = json_member(*item, "value", json_type_string);
	return true;
}

/* What is stored is the reply itself, so that a hit has nothing to build. */
static bool
make_entry(struct entry *entry, const struct project *project, json_object *values)
{
	buf_puts(&entry->value, "{\"entries\":[");
	for (size_t i = 0; i < json_length(values); i++) {
		json_object *value = json_object_array_get_idx(values, i);
		struct sha256 unused;
		struct key blob;

		if (value == NULL)
			return false;

		json_object *item = json_object_new_object();
		json_set(item, "value", json_object_get(value));
		buf_puts(&entry->value, i > 0 ? "," : "");
		json_finish(&entry->value, item);
		if (sha256_parse(&unused, json_text(value)) &&
		    key_for_cas(&blob, project, json_text(value)))
			entry_name_blob(entry, &blob);
	}
	buf_puts(&entry->value, "]}");
	return values != NULL;
}

void
keyvalue_put(struct request *req)
{
	json_object *body = body_json(req, keep_value),
	            *id = json_member(body, "cas_id", json_type_string);
	struct entry entry = { 0 };
	struct key key;

	if (body == NULL)
		return;
	provenance_set_writer(&entry.provenance, req->writer);
	provenance_set_name(&entry.provenance, json_text(id));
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

void
keyvalue_delete(struct request *req)
{
	struct key key;

	if (!key_for_entry(&key, &req->project, req->id))
		reply_error(req, 422, "Invalid cas_id");
	else
		reply_removed(req, &key);
}
