/*
 * The S3 client. It knows buckets and keys, and nothing of the store. It adds S3_PREFIX to every
 * key that it is given, and takes it off those that it lists.
 *
 * Results: R_MISSING for a key that is not there; R_BUSY for a transient fault, such as a 429, a
 * 5xx or a broken connection; R_TIMEOUT; and R_FAILED for a refusal that a retry would meet again.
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
	const char *copy_if_match; /* makes a PUT a copy of the object with this ETag onto itself */
};

bool s3_is_configured(void);

/* Appends the name that `key` has in the bucket. */
void s3_full_key(struct buf *to, const char *key);

/* Signs `request` into a zeroed call for http_run. Without credentials the call stays empty. */
void s3_prepare(struct http_call *call, const struct s3_request *request);

/* True for a 2xx reply, unless its body reports an error. */
bool s3_succeeded(const struct http_call *call, const struct s3_request *request);

/* The result of a call that has run. Logs a fault with its cause. */
enum result s3_outcome(const struct http_call *call, const struct s3_request *request);

/* s3_prepare, http_run and s3_outcome. The caller frees `call`, and may have set its sink or
 * time-out. */
enum result s3_call(struct http_call *call, const struct s3_request *request);

/* The same, where the reply is of no interest. */
enum result s3_do(const struct s3_request *request);

/*
 * Copies an object onto itself, which restarts its age for lifecycle rules. `object` is a PUT with
 * no body, and its headers replace the metadata. R_MISSING if the object has gone or its ETag is
 * not `etag`. The copy may have another ETag. S3 refuses to copy more than S3_COPY_MAX.
 */
enum result s3_copy_onto_itself(const struct s3_request *object, const char *etag);

#define S3_COPY_MAX (5 * GiB)

/* The URL of a presigned GET. It is split, so that nginx can be given an address for the host. */
struct s3_link {
	const char *scheme;
	struct buf host;   /* with the port, if it is not the usual one */
	struct buf target; /* path and query */
};

bool s3_presign(struct s3_link *link, const char *bucket, const char *key, int seconds);
void s3_link_free(struct s3_link *link);

/*
 * Sends `object`, a PUT of a range of a file, in parts. `began` is told the upload's id first, so
 * that it can be aborted after a crash. Each part, and the completion, is retried by itself. On
 * failure the upload is aborted here.
 */
enum result s3_put_in_parts(
    const struct s3_request *object, void (*began)(void *arg, const char *upload_id), void *arg);
enum result s3_abort_parts(const char *bucket, const char *key, const char *upload_id);

/* One page of a listing. Starts zeroed; each call to s3_list replaces it with the next page. */
struct s3_page {
	char **keys;
	int64_t *modified_at; /* of each key; 0 if it is not given */
	size_t count;
	struct buf token; /* empty after the last page */
};

enum result s3_list(struct s3_page *page, const char *bucket, const char *prefix);

/* The same for the keys that sort after `after`, within `timeout`. */
enum result s3_list_after(struct s3_page *page, const char *bucket, const char *prefix,
    const char *after, int64_t timeout);
void s3_page_free(struct s3_page *page);

/* The call for a page and the reading of its reply, for a caller that runs it itself. */
void s3_list_prepare(
    struct http_call *call, const char *bucket, const char *prefix, const char *token);
bool s3_page_read(struct s3_page *page, const struct buf *reply);

/* Deletes up to a page of keys: in one call, or one by one where the store has no batch delete. */
enum result s3_delete_many(const char *bucket, char *const *keys, size_t count);

/* That one call, for a caller that makes it itself. */
struct s3_batch {
	struct s3_request request;
	struct buf list, checksum; /* what `request` points into */
};

void s3_batch_init(struct s3_batch *batch, const char *bucket, char *const *keys, size_t count);
void s3_batch_free(struct s3_batch *batch);

/* True if the store refused the batch as a whole, so that single deletes are worth a try. */
bool s3_batch_was_refused(const struct http_call *call);

#endif
