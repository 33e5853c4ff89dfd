#include "upload.h"

#include "base/text.h"
#include "reply.h"
#include "server.h"
#include "settings/settings.h"
#include "store/objects/multipart.h"

enum result
upload_discard(struct request *req)
{
	return server_is_saturated() ? R_BUSY
	                             : request_pour(req, settings.max_artifact_size, NULL, NULL);
}

enum result
upload_body(struct request *req, const struct key *key, struct upload_options options)
{
	struct writer writer;

	if (writer_begin(&writer, key, options.mode, req->length, req->writer) == R_DONE) {
		enum result result =
		    request_pour(req, settings.max_artifact_size, writer_append, &writer);

		if (result != R_DONE)
			writer.result = result;
	}
	writer.seal.is_declared = options.is_declared;
	provenance_set_name(&writer.seal.provenance, options.name);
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
