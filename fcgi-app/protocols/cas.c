/* Xcode's compilation cache, for Tuist. An id looks like a digest of the body, but is not. */
#include "protocols/protocols.h"

struct protocol cas_protocol = { "cas" };

void
tuist_upload(struct request *req, const struct key *key, enum usage_feed feed, int status_if_new,
    int status_if_there)
{
	const char *declared = request_param(req, "HTTP_TUIST_CHECKSUM_SHA256");
	struct sha256 sum;

	if (declared != NULL && !sha256_parse(&sum, declared)) {
		reply_error(req, 400, CHECKSUM_HEADER " must be 64 hex digits");
		return;
	}

	enum result result = upload_body(req, key,
	    (struct upload_options){
	        PUT_IF_ABSENT, declared != NULL ? &sum : NULL, declared != NULL });
	if (result == R_DONE)
		usage_record(req, feed, req->id, req->received);
	reply_stored(req, result, result == R_DONE ? status_if_new : status_if_there);
}

static bool
find_key(struct request *req, struct key *key)
{
	if (key_for_cas(key, &req->project, req->id))
		return true;
	reply_error(req, 422, "Invalid artifact id");
	return false;
}

void
cas_download(struct request *req)
{
	struct key key;

	if (find_key(req, &key))
		usage_record(req, USAGE_CAS, req->id, deliver(req, &key, IMMUTABLE));
}

/* Tuist's client accepts only 204, also for an artifact that is already here. */
void
cas_upload(struct request *req)
{
	struct key key;

	if (find_key(req, &key))
		tuist_upload(req, &key, USAGE_CAS, 204, 204);
}

void
cas_delete(struct request *req)
{
	struct key key;

	if (find_key(req, &key))
		reply_removed(req, &key);
}
