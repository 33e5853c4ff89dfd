/* AWS Signature Version 4 for S3, in a header and in a URL. Pure functions of their arguments. */
#ifndef LARDER_SIGV4_H
#define LARDER_SIGV4_H

#include "base/buf.h"

#include <time.h>

#define SIGV4_PAIRS_MAX 16

/* A list of pairs ends at the first with no name. Header names are lower case. */
struct sigv4_pair {
	const char *name, *value;
};

struct sigv4_request {
	const char *method;
	const char *path; /* percent-encoded */
	struct sigv4_pair query[SIGV4_PAIRS_MAX];
	struct sigv4_pair headers[SIGV4_PAIRS_MAX]; /* all are signed; "host" is among them */
};

struct sigv4_signer {
	const char *key_id, *secret, *session_token, *region;
	time_t now;
};

/* Appends a pair to a list, unless `value` is NULL. */
void sigv4_add(struct sigv4_pair list[SIGV4_PAIRS_MAX], const char *name, const char *value);

/* Appends the query in the order and encoding that are signed. */
void sigv4_query(struct buf *to, const struct sigv4_pair query[SIGV4_PAIRS_MAX]);

/* Appends every header to send, Authorization last, as "name: value\n". */
void sigv4_sign(struct buf *to, struct sigv4_request request, const struct sigv4_signer *signer,
    const char *payload_hash);

/* Appends the path and query of a URL that is good for `seconds`. */
void sigv4_presign(
    struct buf *to, struct sigv4_request request, const struct sigv4_signer *signer, int seconds);

#endif
