/* Gradle's build cache, for Gradle itself and for Tuist's plugin. */
#include "protocols/protocols.h"

struct protocol gradle_protocol = { "gradle" };

/* On any error, Gradle turns its cache off for the rest of the build. */
struct protocol gradle_tool_protocol = { "gradle", refuse_gently };

static bool
find_key(struct request *req, struct key *key)
{
	if (key_for_id(key, &req->project, "gradle", req->id))
		return true;
	reply_error(req, 422, "Invalid cache key");
	return false;
}

void
gradle_download(struct request *req)
{
	struct key key;

	if (find_key(req, &key))
		usage_record(req, USAGE_GRADLE, req->id, deliver(req, &key, IMMUTABLE));
}

void
gradle_upload(struct request *req)
{
	struct key key;

	if (find_key(req, &key))
		tuist_upload(req, &key, USAGE_GRADLE, 201, 200);
}

void
gradle_delete(struct request *req)
{
	struct key key;

	if (find_key(req, &key))
		reply_removed(req, &key);
}
