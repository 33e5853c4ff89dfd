/*
 * The S3 client. It knows buckets and keys, and nothing of the store.
 *
 * Results: R_MISSING for a key that is not there; R_BUSY for a 429, a 5xx or a broken connection;
 * R_TIMEOUT; and R_FAILED for a refusal, which trying again at once will not mend.
 */
#ifndef LARDER_S3_H
#define LARDER_S3_H

#include "base/digest.h"
#include "http.h"
#include "result.h"
#include "s3/sigv4.h"

struct s3_request {
	const char *method, *bucket;
	const char *key; /* NULL for the bucket itself */
	struct sigv4_pair query[SIGV4_PAIRS_MAX], headers[SIGV4_PAIRS_MAX];
	struct http_body body;
	const struct sha256 *body_sum; /* S3 checks the body by it; needed for a body in a file */
};

bool s3_is_configured(void);

/* Signs `request` into a zeroed call for http_run. Without credentials the call stays empty. */
void s3_prepare(struct http_call *call, const struct s3_request *request);

/* What a call that has run came to. Logs a fault with its cause. */
enum result s3_outcome(const struct http_call *call, const struct s3_request *request);

/* All three steps. The caller frees `call`, and may have set its sink or time-out. */
enum result s3_call(struct http_call *call, const struct s3_request *request);

/* The same, where the reply is of no interest. */
enum result s3_do(const struct s3_request *request);

/* A presigned GET, in parts, for a proxy that connects to an address of its own choosing. */
struct s3_link {
	const char *scheme;
	struct buf host;   /* with the port, if it is not the usual one */
	struct buf target; /* path and query */
};

bool s3_presign(struct s3_link *link, const char *bucket, const char *key, int seconds);
void s3_link_free(struct s3_link *link);

/*
 * Sends `object`, a PUT of a range of a file, in parts. `began` is told the upload's id first, so
 * that it can be aborted after a crash. On failure the upload is aborted here.
 */
enum result s3_put_in_parts(
    const struct s3_request *object, void (*began)(void *arg, const char *upload_id), void *arg);
enum result s3_abort_parts(const char *bucket, const char *key, const char *upload_id);

/* One page of a listing. Starts zeroed; each call to s3_list replaces it with the next page. */
struct s3_page {
	char **keys;
	size_t count;
	struct buf token; /* empty after the last page */
};

enum result s3_list(struct s3_page *page, const char *bucket, const char *prefix);
void s3_page_free(struct s3_page *page);

/* Deletes up to a page of keys in one call. */
enum result s3_delete_many(const char *bucket, char *const *keys, size_t count);

#endif
