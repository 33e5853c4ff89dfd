#include "upload.h"

#include "base/text.h"
#include "reply.h"
#include "server.h"
#include "settings/settings.h"
#include "store/objects/multipart.h"
#include "store/objects/presence.h"

enum result
upload_discard(struct request *req)
{
	return server_is_saturated() ? R_BUSY
	                             : request_pour(req, settings.max_artifact_size, NULL, NULL);
}

/* A client whose bytes are wrong hears so, whether or not they were needed. */
static enum result
drain_repeat(struct request *req, const struct sha256 *expected)
{
	struct hasher *hasher = expected != NULL ? hasher_begin() : NULL;
	enum result result = request_pour(
	    req, settings.max_artifact_size, hasher != NULL ? hasher_sink : NULL, hasher);

	if (hasher != NULL && !sha256_equal(hasher_end(hasher), *expected) && result == R_DONE)
		return R_MISMATCH;
	return result == R_DONE ? R_EXISTS : result;
}

enum result
upload_body(struct request *req, const struct key *key, struct upload_options options)
{
	struct writer writer;

	if (options.mode == PUT_IF_ABSENT && presence_is_stored(key))
		return drain_repeat(req, options.sum);

	if (writer_begin(&writer, key, options.mode, req->length) == R_DONE) {
		enum result result =
		    request_pour(req, settings.max_artifact_size, writer_append, &writer);

		if (result != R_DONE)
			writer.result = result;
	}
	writer.seal.is_declared = options.is_declared;
	if (options.attributes != NULL)
		text_copy(
		    writer.seal.attributes, sizeof(writer.seal.attributes), options.attributes);
	return writer_commit(&writer, options.sum);
}

enum result
upload_part(struct request *req, const char *session, int64_t number, bool *is_oversize)
{
	struct part part = { &req->project, session, number };

	if ((*is_oversize = req->length > PART_SIZE_MAX))
		return R_TOO_LARGE;
	if (part_begin(&part, req->length) == R_DONE) {
		enum result result = request_pour(req, PART_SIZE_MAX, part_append, &part);

		if (result != R_DONE)
			part.result = result;
	}
	*is_oversize = part.result == R_TOO_LARGE;
	return part_end(&part);
}

json_object *
upload_json(struct request *req)
{
	struct buf text = { 0 };
	enum result result = request_pour(req, REQUEST_JSON_MAX, buf_sink, &text);
	json_object *object = result == R_DONE ? json_parse(text.data, text.size) : NULL;

	buf_free(&text);
	if (result != R_DONE)
		reply_fault(req, result);
	else if (object == NULL)
		reply_error(req, 400, "The body must be a JSON object, nested less than 16 deep");
	return object;
}
