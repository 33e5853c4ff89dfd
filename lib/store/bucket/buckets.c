#include "store/bucket/buckets.h"

#include <stdlib.h>

#include "base/text.h"
#include "settings/settings.h"
#include "store/bucket/remote.h"
#include "store/index/facts.h"
#include "store/index/transfers.h"

#define STEP 256

/* False after the last step, which another process may have taken. */
static bool
requeue_some(struct db *db, int64_t *after, struct key keys[STEP])
{
	if (facts_match_buckets(db))
		return false;

	int64_t from = *after;
	size_t count = index_next_files(db, after, keys, STEP);
	index_forget_s3(db, from, count == STEP ? *after : INT64_MAX);
	for (size_t i = 0; i < count && s3_is_configured(); i++)
		transfers_add_upload(db, &keys[i], true);
	if (!s3_is_configured())
		transfers_cancel_all(db, from, count == STEP ? *after : INT64_MAX);
	facts_set_buckets(db, count < STEP);
	return count == STEP;
}

enum result
buckets_follow_settings(void)
{
	struct db *db = db_read(DB_METADATA);
	bool has_more = !facts_match_buckets(db);
	enum result result = db_end(db);
	struct key *keys = has_more ? xmalloc(STEP * sizeof(*keys)) : NULL;

	for (int64_t after = 0; has_more && result == R_DONE; db_yield()) {
		db = db_write(DB_METADATA, DB_LAZY);
		has_more = requeue_some(db, &after, keys);
		result = db_end(db);
	}
	free(keys);
	return result;
}

static enum result
delete_page(const char *bucket, const char *prefix, const struct s3_page *page, int64_t *removed)
{
	char **keys = xmalloc(page->count * sizeof(char *));
	struct db *db = db_read(DB_METADATA);
	size_t count = 0;

	for (size_t i = 0; i < page->count; i++) {
		struct index_entry known = { 0 };
		struct key key;

		if (key_parse(&key, page->keys[i]) && text_equal(remote_bucket(&key), bucket))
			index_find(db, &key, &known);
		if (!known.in_s3 && text_after(page->keys[i], prefix) != NULL)
			keys[count++] = page->keys[i];
	}

	enum result result = db_end(db);
	if (result == R_DONE)
		result = s3_delete_many(bucket, keys, count);
	*removed = (int64_t)count;
	free(keys);
	return result;
}

struct sweep {
	const char *bucket;
	char prefix[sizeof(struct project) + 1];
	struct s3_page page;
	int64_t removed;
};

static enum result
sweep_page(void *arg)
{
	struct sweep *sweep = arg;

	return s3_list(&sweep->page, sweep->bucket, sweep->prefix)
	    ?: delete_page(sweep->bucket, sweep->prefix, &sweep->page, &sweep->removed);
}

static enum result
delete_objects(const char *bucket, const struct project *project, progress_fn *go_on)
{
	struct sweep sweep = { bucket };
	enum result result;

	if (bucket == NULL)
		return R_DONE;
	text_format(sweep.prefix, sizeof(sweep.prefix), "%s/", project->name);
	do {
		result = remote_run_alone(project, sweep_page, &sweep);
		if (result == R_DONE && !go_on(sweep.removed, 0))
			result = R_CUT;
	} while (result == R_DONE && sweep.page.token.size > 0);
	s3_page_free(&sweep.page);
	return result;
}

enum result
buckets_clean(const struct project *project, progress_fn *go_on)
{
	enum result result = delete_objects(settings.s3_bucket, project, go_on);

	return result == R_DONE ? delete_objects(settings.s3_xcode_cache_bucket, project, go_on)
	                        : result;
}
