/*
 * Tools that get, put and delete bytes under keys of their own choosing, and may overwrite them.
 * They differ only in how they must be told no. Each has its name for a folder.
 */
#include "protocols/protocols.h"

#include "auth/auth.h"
#include "store/objects/artifact.h"
#include "store/objects/presence.h"
#include "store/objects/remove.h"

struct protocol ccache_protocol = { "ccache" };
struct protocol maven_protocol = { "maven" };
struct protocol files_protocol = { "files", refuse_gently };
struct protocol metro_protocol = { "metro", refuse_gently };

bool
is_fault(int status)
{
	return status == 429 || status >= 500;
}

void
refuse_with_miss(struct request *req, int status, const char *message)
{
	reply_message(req, is_fault(status) && !req->is_write ? 404 : status, message);
}

void
refuse_gently(struct request *req, int status, const char *message)
{
	bool is_upload = req->method == PUT;
	bool may_read = is_upload && status != 401 && auth_may_read(req);

	if (!is_upload || !(is_fault(status) || status == 413 || (status == 403 && may_read))) {
		refuse_with_miss(req, status, message);
		return;
	}
	if (may_read)
		upload_discard(req);
	reply_header(req, "X-Larder-Discarded", message);

	/* Nix takes a 202 for an error. */
	reply_empty(req, req->protocol == &files_protocol ? 200 : 202);
}

void
reply_removed(struct request *req, const struct key *key)
{
	reply_stored(req, remove_key(key, req->writer), 204);
}

bool
plain_key(struct request *req, struct key *key)
{
	if (key_for_text(key, &req->project, req->protocol->name, req->id))
		return true;
	reply_error(req, 422, "Invalid key");
	return false;
}

/* The first release kept the doubled slashes of a path in its key. False if this path has none. */
static bool
old_key(struct request *req, struct key *key)
{
	return req->raw_id != NULL &&
	    key_for_text(key, &req->project, req->protocol->name, req->raw_id);
}

bool
plain_key_to_read(struct request *req, struct key *key)
{
	struct probe probes[2];

	if (!plain_key(req, key))
		return false;
	if (old_key(req, &probes[1].key) && !artifact_has_file(key)) {
		probes[0].key = *key;
		probes[0].size = probes[1].size = -1;
		presence_check(probes, COUNT(probes), PRESENCE_TRUST);
		if (!probe_found(&probes[0]) && probe_found(&probes[1]))
			*key = probes[1].key;
	}
	return true;
}

void
plain_get(struct request *req)
{
	struct key key;

	if (plain_key_to_read(req, &key))
		deliver(req, &key, OVERWRITABLE);
}

void
plain_put(struct request *req)
{
	struct key key;

	if (!plain_key(req, &key))
		return;

	enum result result =
	    upload_body(req, &key, (struct upload_options){ PUT_REPLACE, .name = req->id });
	if (result == R_DONE && old_key(req, &key)) {
		struct probe old = { key, -1 };

		presence_check(&old, 1, PRESENCE_LOCAL);
		if (probe_found(&old))
			result = remove_key(&key, req->writer);
	}
	reply_stored(req, result, 201);
}

void
plain_delete(struct request *req)
{
	struct key key;

	enum result result = old_key(req, &key) ? remove_key(&key, req->writer) : R_DONE;
	if (plain_key(req, &key))
		reply_stored(req, result ?: remove_key(&key, req->writer), 204);
}
