/* Calls on a whole bucket: listing, and deleting many keys. */
#include "s3/s3.h"

#include <stdlib.h>
#include <string.h>

#include <openssl/evp.h>

#include "base/clock.h"
#include "base/text.h"
#include "log.h"
#include "s3/xml.h"

#define DELETES_AT_ONCE 16

struct listing {
	struct s3_page *page;
	struct buf root; /* S3_PREFIX and a slash */
	bool is_encoded, is_malformed;
	size_t keys_seen, times_seen;
};

static void
add_key(void *arg, const char *text)
{
	struct listing *listing = arg;
	struct s3_page *page = listing->page;
	char *full = xstrdup(text);

	if (listing->is_encoded) {
		for (char *plus = full; (plus = strchr(plus, '+')) != NULL;)
			*plus = ' ';
		listing->is_malformed |= !percent_decode(full);
	}

	const char *key = text_after(full, buf_text(&listing->root));
	listing->keys_seen++;
	if (key != NULL) {
		page->keys = xrealloc(page->keys, (page->count + 1) * sizeof(char *));
		page->keys[page->count++] = xstrdup(key);
	}
	free(full);
}

static void
add_time(void *arg, const char *text)
{
	struct listing *listing = arg;
	struct tm time = { 0 };
	size_t at = listing->times_seen++;

	if (at < listing->page->count && strptime(text, "%Y-%m-%dT%H:%M:%S", &time) != NULL)
		listing->page->modified_at[at] = (int64_t)timegm(&time) * SECONDS;
}

/* They count only if there is one for each key. */
static void
read_times(struct listing *listing, const struct buf *reply)
{
	struct s3_page *page = listing->page;

	page->modified_at = xcalloc(page->count + 1, sizeof(int64_t));
	if (!xml_each(reply, "LastModified", add_time, listing) ||
	    listing->times_seen != page->count || listing->keys_seen != page->count)
		memset(page->modified_at, 0, page->count * sizeof(int64_t));
}

bool
s3_page_read(struct s3_page *page, const struct buf *reply)
{
	struct listing listing = { page };
	struct buf text = { 0 };

	/* A store that ignores encoding-type sends the keys as they are. */
	listing.is_encoded = xml_find(&text, reply, "EncodingType") && text_equal(text.data, "url");
	s3_full_key(&listing.root, "");

	bool is_valid = xml_each(reply, "Key", add_key, &listing) && !listing.is_malformed &&
	    xml_find(&text, reply, "IsTruncated") &&
	    (!text_equal(text.data, "true") ||
	        xml_find(&page->token, reply, "NextContinuationToken"));
	read_times(&listing, reply);
	buf_free(&listing.root);
	buf_free(&text);
	return is_valid;
}

static void
prepare(struct http_call *call, const char *bucket, const char *prefix, const char *token,
    const char *after)
{
	/* XML cannot carry a key with a control character unless it is URL-encoded. */
	struct s3_request request = { "GET", bucket, NULL,
		{ { "list-type", "2" }, { "max-keys", "1000" }, { "encoding-type", "url" } } };
	struct buf full = { 0 }, start = { 0 };

	s3_full_key(&full, prefix);
	if (after != NULL && token == NULL)
		s3_full_key(&start, after);
	sigv4_add(request.query, "start-after", start.data);
	sigv4_add(request.query, "prefix", full.data);
	sigv4_add(request.query, "continuation-token", token);
	call->reply_limit = 8 * MiB;
	s3_prepare(call, &request);
	buf_free(&start);
	buf_free(&full);
}

void
s3_list_prepare(struct http_call *call, const char *bucket, const char *prefix, const char *token)
{
	prepare(call, bucket, prefix, token, NULL);
}

enum result
s3_list(struct s3_page *page, const char *bucket, const char *prefix)
{
	return s3_list_after(page, bucket, prefix, NULL, 0);
}

enum result
s3_list_after(struct s3_page *page, const char *bucket, const char *prefix, const char *after,
    int64_t timeout)
{
	struct http_call call = { .timeout = timeout };

	prepare(&call, bucket, prefix, page->token.data, after);
	http_run(&call, 1);
	s3_page_free(page);

	enum result result = s3_outcome(&call, &(struct s3_request){ "GET", bucket });
	if (result == R_DONE && !s3_page_read(page, &call.reply)) {
		log_error("S3 gave a malformed listing of %s/%s", bucket, prefix);
		result = R_BUSY;
	}
	http_free(&call);
	return result;
}

void
s3_page_free(struct s3_page *page)
{
	for (size_t i = 0; i < page->count; i++)
		free(page->keys[i]);
	free(page->keys);
	free(page->modified_at);
	buf_free(&page->token);
	*page = (struct s3_page){ 0 };
}

void
s3_batch_init(struct s3_batch *batch, const char *bucket, char *const *keys, size_t count)
{
	struct buf list = { 0 }, checksum = { 0 }, full = { 0 };
	unsigned char md5[16] = { 0 };

	buf_puts(&list, "<Delete><Quiet>true</Quiet>");
	for (size_t i = 0; i < count; i++) {
		s3_full_key(&full, keys[i]);
		buf_puts(&list, "<Object><Key>");
		markup_escape(&list, full.data);
		buf_puts(&list, "</Key></Object>");
		buf_free(&full);
	}
	buf_puts(&list, "</Delete>");

	/* S3 requires Content-MD5 on a batch delete. */
	if (!EVP_Q_digest(NULL, "MD5", "-fips", list.data, list.size, md5, NULL))
		log_error("OpenSSL cannot compute the MD5 that S3 asks for");
	base64_encode(&checksum, md5, sizeof(md5));

	batch->list = list;
	batch->checksum = checksum;
	batch->request = (struct s3_request){ "POST", bucket, NULL, { { "delete", "" } },
		{ { "content-md5", checksum.data }, { "content-type", "application/xml" } },
		{ .data = list.data, .size = (int64_t)list.size } };
}

void
s3_batch_free(struct s3_batch *batch)
{
	buf_free(&batch->list);
	buf_free(&batch->checksum);
}

/* Stores that lack the call do not agree on a status for it. */
bool
s3_batch_was_refused(const struct http_call *call)
{
	int status = call->status;

	return status == 501 || (status / 100 == 4 && status != 408 && status != 429);
}

/* A gateway may resolve such a path, and so delete another object than the one that was listed. */
static bool
has_dot_segment(const char *key)
{
	for (const char *at = key; (at = strstr(at, "/.")) != NULL; at++) {
		char next = at[at[2] == '.' ? 3 : 2];

		if (next == '/' || next == '\0')
			return true;
	}
	return false;
}

/* Deletes up to DELETES_AT_ONCE keys side by side. */
static enum result
delete_some(const char *bucket, char *const *keys, size_t count)
{
	struct http_call calls[DELETES_AT_ONCE] = { 0 };
	enum result result = R_DONE;

	for (size_t i = 0; i < count; i++)
		if (!has_dot_segment(keys[i]))
			s3_prepare(&calls[i], &(struct s3_request){ "DELETE", bucket, keys[i] });
	http_run(calls, count);
	for (size_t i = 0; i < count; i++) {
		if (result == R_DONE && !has_dot_segment(keys[i]))
			result = s3_outcome(
			    &calls[i], &(struct s3_request){ "DELETE", bucket, keys[i] });

		/* A key that is not printable is not Larder's and is never served, so it may stay.
		 */
		if (result == R_MISSING || (result == R_FAILED && !text_is_printable(keys[i])))
			result = R_DONE;
		http_free(&calls[i]);
	}
	return result;
}

static enum result
delete_singly(const char *bucket, char *const *keys, size_t count)
{
	enum result result = R_DONE;

	for (size_t at = 0; at < count && result == R_DONE; at += DELETES_AT_ONCE)
		result = delete_some(
		    bucket, keys + at, (size_t)min64((int64_t)(count - at), DELETES_AT_ONCE));
	return result;
}

static enum result
delete_batch(const char *bucket, char *const *keys, size_t count)
{
	struct http_call call = { 0 };
	struct s3_batch batch;

	s3_batch_init(&batch, bucket, keys, count);
	s3_prepare(&call, &batch.request);
	http_run(&call, 1);

	enum result result = s3_batch_was_refused(&call) ? delete_singly(bucket, keys, count)
	                                                 : s3_outcome(&call, &batch.request);
	http_free(&call);
	s3_batch_free(&batch);
	return result;
}

enum result
s3_delete_many(const char *bucket, char *const *keys, size_t count)
{
	if (count == 0)
		return R_DONE;

	/* The keys that XML can carry go to the front, and the others to the back. */
	char **sorted = xcalloc(count, sizeof(char *));
	size_t front = 0, back = count;
	for (size_t i = 0; i < count; i++)
		sorted[text_is_printable(keys[i]) ? front++ : --back] = keys[i];

	enum result result = front > 0 ? delete_batch(bucket, sorted, front) : R_DONE;
	if (result == R_DONE)
		result = delete_singly(bucket, sorted + back, count - back);
	free(sorted);
	return result;
}
