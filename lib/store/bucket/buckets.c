#include "store/bucket/buckets.h"

#include <stdlib.h>

#include "base/text.h"
#include "settings/settings.h"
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

static bool
is_before(const struct listed *object, int64_t time)
{
	return object->modified_at != 0 && object->modified_at < time - CLOCK_SLACK;
}

/* With other nodes on the bucket, what they have written since the clean is spared too. */
static enum choice
choose_cleaned(struct listing *listing, const struct listed *object)
{
	struct index_entry known;

	if (object->key == NULL)
		return OBJECT_DELETE;
	listing->result = listing->result ?: index_look_up(object->key, &known);
	if (listing->result != R_DONE || known.in_s3)
		return OBJECT_KEEP;
	if (settings.cluster_sync_interval == 0 || is_before(object, known.cleaned_at))
		return OBJECT_DELETE;
	if (object->seal == NULL)
		return OBJECT_DESCRIBE;
	return object->seal->provenance.created_ns / NS_PER_MS <= known.cleaned_at ? OBJECT_DELETE
	                                                                           : OBJECT_KEEP;
}

enum result
buckets_clean(const struct project *project, progress_fn *go_on)
{
	char prefix[sizeof(project->name) + 1];

	text_format(prefix, sizeof(prefix), "%s/", project->name);
	return listing_run(&(struct listing){ project, prefix, choose_cleaned, NULL, true, go_on });
}

/* A file here that is not selected is another version, and takes the object's place. */
static enum result
note_deleted(const struct key *key, int64_t until_ns)
{
	struct db *db = db_write(DB_METADATA, DB_LAZY);
	struct index_entry known;

	index_find(db, key, &known);
	if (known.on_disk && known.in_s3)
		index_add(db, key, &known.seal, known.disk_bytes, FROM_CLIENT);
	else if (!known.on_disk && !known.has_queued_upload && !key_is_entry(key))
		index_set_removed(db, key, until_ns);
	return db_end(db);
}

bool
buckets_may_select(const struct selection *selection, const struct listed *object)
{
	return object->key != NULL && selection_has_path(selection, object->path) &&
	    !is_before(object, selection->since_ns / NS_PER_MS) &&
	    (object->seal == NULL ||
	        selection_has(
	            selection, &(struct version){ object->key, &object->seal->provenance }));
}

static enum choice
choose_removed(struct listing *listing, const struct listed *object)
{
	const struct selection *selection = listing->arg;

	if (!buckets_may_select(selection, object))
		return OBJECT_KEEP;
	if (object->seal == NULL)
		return OBJECT_DESCRIBE;
	listing->result =
	    listing->result ?: note_deleted(object->key, object->seal->provenance.created_ns + 1);
	return OBJECT_DELETE;
}

enum result
buckets_remove(const struct selection *selection, progress_fn *go_on)
{
	struct project project = selection_project(selection);

	return listing_run(
	    &(struct listing){ &project, selection->path, choose_removed, selection, true, go_on });
}
