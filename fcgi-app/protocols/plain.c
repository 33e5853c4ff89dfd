/*
 * Tools that get, put and delete bytes under keys of their own choosing, and may overwrite them.
 * They differ only in how they must be told no. Each has its name for a folder.
 */
#include "protocols/protocols.h"

#include "auth/auth.h"
#include "store/objects/artifact.h"

struct protocol ccache_protocol = { "ccache" };
struct protocol maven_protocol = { "maven" };
struct protocol metro_protocol = { "metro", refuse_gently };

bool
is_fault(int status)
{
	return status == 429 || status >= 500;
}

void
refuse_gently(struct request *req, int status, const char *message)
{
	bool may_read = req->is_write && status != 401 && auth_may_read(req);

	if (!req->is_write || !(is_fault(status) || status == 413 || (status == 403 && may_read))) {
		reply_message(req, is_fault(status) ? 404 : status, message);
		return;
	}
	if (may_read)
		upload_discard(req);
	reply_header(req, "X-Larder-Discarded", message);
	reply_empty(req, 202);
}

bool
plain_key(struct request *req, struct key *key)
{
	if (key_for_text(key, &req->project, req->protocol->name, req->id))
		return true;
	reply_error(req, 422, "Invalid key");
	return false;
}

void
plain_get(struct request *req)
{
	struct key key;

	if (plain_key(req, &key))
		deliver(req, &key, OVERWRITABLE);
}

void
plain_put(struct request *req)
{
	struct key key;

	if (plain_key(req, &key))
		reply_stored(
		    req, upload_body(req, &key, (struct upload_options){ PUT_REPLACE }), 201);
}

void
plain_delete(struct request *req)
{
	struct key key;

	if (plain_key(req, &key))
		reply_stored(req, artifact_delete(&key), 204);
}
