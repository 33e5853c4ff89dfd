/* Calls on a whole bucket: listing, and deleting in batches. */
#include "s3/s3.h"

#include <stdlib.h>

#include <openssl/evp.h>

#include "base/text.h"
#include "log.h"
#include "s3/xml.h"

static void
add_key(void *arg, const char *key)
{
	struct s3_page *page = arg;

	page->keys = xrealloc(page->keys, (page->count + 1) * sizeof(char *));
	page->keys[page->count++] = xstrdup(key);
}

enum result
s3_list(struct s3_page *page, const char *bucket, const char *prefix)
{
	struct s3_request request = { "GET", bucket, NULL,
		{ { "list-type", "2" }, { "max-keys", "1000" }, { "prefix", prefix } } };
	struct http_call call = { .reply_limit = 8 * MiB };
	struct buf truncated = { 0 };

	sigv4_add(request.query, "continuation-token", page->token.data);
	enum result result = s3_call(&call, &request);
	s3_page_free(page);
	if (result == R_DONE &&
	    (!xml_each(&call.reply, "Key", add_key, page) ||
	        !xml_find(&truncated, &call.reply, "IsTruncated") ||
	        (text_equal(truncated.data, "true") &&
	            !xml_find(&page->token, &call.reply, "NextContinuationToken")))) {
		log_error("S3 gave a malformed listing of %s/%s", bucket, prefix);
		result = R_BUSY;
	}
	buf_free(&truncated);
	http_free(&call);
	return result;
}

void
s3_page_free(struct s3_page *page)
{
	for (size_t i = 0; i < page->count; i++)
		free(page->keys[i]);
	free(page->keys);
	buf_free(&page->token);
	*page = (struct s3_page){ 0 };
}

enum result
s3_delete_many(const char *bucket, char *const *keys, size_t count)
{
	struct buf list = { 0 }, checksum = { 0 };
	unsigned char md5[16] = { 0 };

	if (count == 0)
		return R_DONE;
	buf_puts(&list, "<Delete><Quiet>true</Quiet>");
	for (size_t i = 0; i < count; i++) {
		buf_puts(&list, "<Object><Key>");
		markup_escape(&list, keys[i]);
		buf_puts(&list, "</Key></Object>");
	}
	buf_puts(&list, "</Delete>");

	/* S3 demands this checksum of this one call. */
	if (!EVP_Q_digest(NULL, "MD5", "-fips", list.data, list.size, md5, NULL))
		log_error("OpenSSL cannot compute the MD5 that S3 asks for");
	base64_encode(&checksum, md5, sizeof(md5));

	enum result result = s3_do(&(struct s3_request){ "POST", bucket, NULL, { { "delete", "" } },
	    { { "content-md5", checksum.data }, { "content-type", "application/xml" } },
	    { .data = list.data, .size = (int64_t)list.size } });
	buf_free(&checksum);
	buf_free(&list);
	return result;
}
