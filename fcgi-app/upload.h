/* Taking a request's body in. */
#ifndef LARDER_UPLOAD_H
#define LARDER_UPLOAD_H

#include "request.h"
#include "store/objects/writer.h"

struct upload_options {
	enum put_mode mode;
	const struct sha256 *sum; /* that the body must have */
	bool is_declared;         /* downloads repeat that sum */
	const char *attributes;
	const char *name; /* the tool's own key, if `key` is a hash of it */
};

/* Streams the body into the store. R_EXISTS if the first upload wins and this is a repeat. */
enum result upload_body(struct request *req, const struct key *key, struct upload_options options);

/* Streams the body into a part of a multipart upload. `*is_oversize` is about the part itself. */
enum result upload_part(
    struct request *req, const char *session, int64_t number, bool *is_oversize);

/* Reads the body and throws it away, if a thread can be spared for that. */
enum result upload_discard(struct request *req);

#endif
