#include "store/objects/entry.h"

#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "base/thread.h"
#include "log.h"
#include "settings/settings.h"
#include "store/index/touch.h"
#include "store/index/transfers.h"
#include "store/objects/artifact.h"
#include "store/objects/presence.h"
#include "store/objects/remove.h"
#include "store/space/admit.h"

#define PROBES_AT_ONCE 256

struct submission {
	struct group_member member;
	struct entry *entry;
	const struct key *key;
	enum result result;
};

void
entry_name_blob(struct entry *entry, const struct key *blob)
{
	buf_printf(&entry->blobs, "%s\n", blob->path);
}

void
entry_free(struct entry *entry)
{
	buf_free(&entry->value);
	buf_free(&entry->blobs);
}

static enum result
load(struct entry *entry, const struct key *key)
{
	bool may_be_removed = removals_are_pending();
	struct db *db = db_read(DB_KEY_VALUE);
	bool found = entries_find(db, entry, key);
	enum result result = db_end(db);

	if (result == R_DONE && !found)
		result = R_MISSING;
	if (result == R_DONE && may_be_removed)
		result = remove_entry_if_due(key, &entry->provenance);
	if (result != R_DONE)
		entry_free(entry);
	return result;
}

static enum result
unpack(struct entry *entry, const struct buf *object, const struct key *key)
{
	struct project project = key_project(key);
	const char *start = buf_text(object), *line = start;

	for (const char *end; (end = strchr(line, '\n')) != NULL; line = end + 1) {
		const char *rest = text_after(line, project.name);

		if (end == line) {
			buf_add(&entry->blobs, start, (size_t)(line - start));
			buf_add(&entry->value, end + 1, object->size - (size_t)(end + 1 - start));
			entry->is_strict = true;
			return R_DONE;
		}
		if (rest == NULL || *rest != '/')
			break;
	}
	log_error("S3 holds no entry at %s", key->path);
	return R_MISMATCH;
}

static bool
has_its_blobs(const struct entry *entry)
{
	size_t room = (size_t)min64((int64_t)entry->blobs.size / 32 + 1, PROBES_AT_ONCE), count;
	struct probe *probes = xmalloc(room * sizeof(*probes));
	const char *line = entry->blobs.data;
	bool has_all = true;

	do {
		for (count = 0; count < room && entries_next_blob(&probes[count].key, &line);
		     count++)
			probes[count].size = -1;
		presence_check(probes, count, PRESENCE_CONFIRM);
		for (size_t i = 0; i < count; i++)
			if (probes[i].presence == PRESENCE_LOST ||
			    (probes[i].presence == PRESENCE_UNKNOWN && entry->is_strict))
				has_all = false;
	} while (has_all && *line != '\0');
	free(probes);
	return has_all;
}

static enum result
read_through(struct entry *entry, const struct key *key, enum tier *tier)
{
	struct buf object = { 0 };
	enum result result = artifact_load(&object, key, ENTRY_OBJECT_MAX, entry_import);

	*tier = TIER_S3;
	if (result == R_DONE)
		result = unpack(entry, &object, key);
	buf_free(&object);
	return result == R_DONE ? R_DONE : R_MISSING;
}

enum result
entry_get(struct entry *entry, const struct key *key, enum tier *tier)
{
	enum result result = load(entry, key);

	*tier = TIER_DISK;
	if (result == R_MISSING && settings.key_value_shared)
		result = read_through(entry, key, tier);
	if (result == R_DONE && entry->blobs.size > 0 && !has_its_blobs(entry))
		result = R_MISSING;
	if (result == R_DONE)
		touch(key);
	return result;
}

static struct group_member *
commit(struct group *group)
{
	struct db *index = settings.key_value_shared ? db_write(DB_METADATA, DB_DURABLE) : NULL;
	struct db *db = index == NULL || db_ok(index) ? db_write(DB_KEY_VALUE, DB_DURABLE) : NULL;
	struct group_member *first = group_collect(group);
	enum result result = R_DONE;

	if (db != NULL) {
		for (struct group_member *member = first; member != NULL; member = member->next) {
			const struct submission *put = (struct submission *)member;

			put->entry->provenance.created_ns = clock_wall_ns();
			entries_put(db, put->entry, put->key);
			if (index != NULL)
				index_outdate(index, put->key);
		}
		result = db_end(db);
	}
	if (index != NULL) {
		db_fail(index, result);
		result = db_end(index);
	}
	for (struct group_member *member = first; member != NULL; member = member->next)
		((struct submission *)member)->result = result;
	return first;
}

static enum result
submit(struct entry *entry, const struct key *key)
{
	static struct group group = { commit, PTHREAD_MUTEX_INITIALIZER };
	struct submission put = { .entry = entry, .key = key };

	group_join(&group, &put.member);
	return put.result;
}

enum result
entry_put(struct entry *entry, const struct key *key)
{
	enum result result;

	WITH_ROOM(result, submit(entry, key));
	return result;
}

/* Lists only real blobs: another node could not tell them from values that look alike. */
enum result
entry_export(struct buf *object, const struct key *key, struct provenance *provenance)
{
	struct entry entry = { 0 };
	struct index_entry known;
	struct key blob;

	enum result result = load(&entry, key);
	for (const char *line = buf_text(&entry.blobs);
	     result == R_DONE && entries_next_blob(&blob, &line);)
		if (entry.is_strict ||
		    ((result = index_look_up(&blob, &known)) == R_DONE && known.has_row))
			buf_printf(object, "%s\n", blob.path);
	buf_puts(object, "\n");
	buf_add(object, entry.value.data, entry.value.size);
	*provenance = entry.provenance;
	entry_free(&entry);
	return result;
}

enum result
entry_import(
    const struct buf *object, const struct key *key, const struct seal *seal, int64_t ticket)
{
	struct entry entry = { .provenance = seal->provenance }, present = { 0 };
	enum result result = unpack(&entry, object, key);

	if (result == R_DONE) {
		struct db *index = db_write(DB_METADATA, DB_LAZY);

		if (transfers_finish(index, key, ticket) &&
		    !index_is_removed_in_s3(index, key, seal)) {
			struct db *db = db_write(DB_KEY_VALUE, DB_LAZY);

			if (!entries_find(db, &present, key))
				entries_put(db, &entry, key);
			db_fail(index, db_end(db));
		}
		result = db_end(index);
	}
	entry_free(&present);
	entry_free(&entry);
	return result;
}
