#include "store/objects/remove.h"

#include "base/file.h"
#include "s3/s3.h"
#include "store/disk/tree.h"
#include "store/index/entries.h"
#include "store/index/files.h"
#include "store/index/transfers.h"
#include "store/space/admit.h"

static enum result
remove_durably(const struct key *key, const char *made_by)
{
	struct db *db = db_write(DB_METADATA, DB_DURABLE);
	struct removal removal = removal_of(key->path, made_by);

	if (removal.owes_cluster)
		removals_add(db, &removal);
	index_outdate(db, key);
	if (db_ok(db) && key_is_entry(key)) {
		struct db *entries = db_write(DB_KEY_VALUE, DB_DURABLE);

		entries_delete(entries, key->id);
		db_fail(db, db_end(entries));
	} else if (db_ok(db) && (!tree_remove(key) || !tree_sync_parents(key->path))) {
		db_fail(db, tree_fault("remove", key->path));
	}
	return db_end(db);
}

enum result
remove_key(const struct key *key, const char *made_by)
{
	enum result result;

	WITH_ROOM(result, remove_durably(key, made_by));
	return result;
}

/* The row has a file's provenance only if it is of the same version. */
static struct version
version_of_file(const struct key *key, const struct seal *seal, const struct index_entry *known)
{
	bool is_recorded = known->has_row && known->seal.written_ns == seal->written_ns;

	return (struct version){ key, is_recorded ? &known->seal.provenance : &seal->provenance,
		.is_unrecorded = !is_recorded };
}

void
holding_find(struct db *db, struct holding *holding, const struct key *key)
{
	struct stat file;
	int fd;

	index_find(db, key, &holding->known);
	holding->has_file = tree_open_file(key, &fd, &file) == R_DONE;
	if (holding->has_file) {
		seal_read(&holding->seal, fd, &file);
		holding->version = version_of_file(key, &holding->seal, &holding->known);
	} else {
		/* A file that cannot be opened is still one to remove. */
		holding->has_file = tree_has_file(key, &file);
		holding->seal = holding->known.seal;
		holding->version =
		    (struct version){ key, &holding->seal.provenance, !holding->has_file };
	}
	file_close(fd);
}

/*
 * The row stays, so that what names the key misses too; it outdates only this version and older
 * ones. The node that made the removal sweeps the bucket, but may pass by before an upload from
 * here lands.
 */
static void
note_removed(struct db *db, const struct version *version, const struct index_entry *known,
    const struct removal *removal)
{
	const struct key *key = version->key;
	bool may_be_late = transfers_has_upload(db, key) ||
	    (!removal->owes_bucket && known->in_s3 &&
	        known->stored_at > removal->selection.until_ns / NS_PER_MS - CLOCK_SLACK);

	if (removal->spares_s3)
		return;
	index_set_removed(
	    db, key, version->is_unrecorded ? 0 : version->provenance->created_ns + 1);
	if (may_be_late && s3_is_configured())
		transfers_add_upload(db, key, false);
}

/* R_MISSING if no file has gone. */
static enum result
remove_file(struct db *db, const struct key *key, const struct removal *removal)
{
	struct holding holding;

	holding_find(db, &holding, key);
	if (!db_ok(db) || !selection_has(&removal->selection, &holding.version))
		return R_MISSING;

	enum result result = holding.has_file ? files_remove(db, key, NULL) : R_MISSING;
	if (result == R_DONE || result == R_MISSING)
		note_removed(db, &holding.version, &holding.known, removal);
	return result;
}

static enum result
remove_entry(
    struct db *db, struct db *entries, const struct key *key, const struct removal *removal)
{
	struct entry entry = { 0 };
	struct version version = { key, &entry.provenance };
	struct index_entry known;
	bool is_selected =
	    entries_find(entries, &entry, key) && selection_has(&removal->selection, &version);

	if (is_selected) {
		entries_delete(entries, key->id);
		index_find(db, key, &known);
		note_removed(db, &version, &known, removal);
	}
	buf_free(&entry.value);
	buf_free(&entry.blobs);
	return is_selected ? R_DONE : R_MISSING;
}

static enum result
remove_some(const struct removal *removal, const struct key *keys, size_t count, int64_t *removed)
{
	struct db *db = db_write(DB_METADATA, DB_LAZY), *entries = NULL;
	enum result fault = R_DONE;

	for (const struct key *key = keys; key < keys + count && db_ok(db); key++) {
		if (key_is_entry(key) && entries == NULL)
			entries = db_write(DB_KEY_VALUE, DB_DURABLE);

		enum result result = key_is_entry(key) ? remove_entry(db, entries, key, removal)
		                                       : remove_file(db, key, removal);
		*removed += result == R_DONE;
		if (result != R_DONE && result != R_MISSING)
			fault = R_FAILED;
	}
	if (entries != NULL)
		db_fail(db, db_end(entries));
	return db_end(db) ?: fault;
}

enum result
remove_selected(
    const struct removal *removal, const struct key *keys, size_t count, int64_t *removed)
{
	enum result result;

	WITH_ROOM(result, remove_some(removal, keys, count, removed));
	return result;
}

/* Ends the transaction. */
static enum result
remove_if_due(struct db *db, const struct version *version)
{
	struct removal removal;
	bool is_removed = removals_find(db, version, &removal);

	if (db_end(db) != R_DONE)
		return R_BUSY;
	if (is_removed)
		remove_selected(&removal, version->key, 1, &(int64_t){ 0 });
	return is_removed ? R_MISSING : R_DONE;
}

enum result
remove_file_if_due(const struct key *key, const struct seal *seal)
{
	struct db *db = db_read(DB_METADATA);
	struct index_entry known;

	index_find(db, key, &known);

	struct version version = version_of_file(key, seal, &known);
	return remove_if_due(db, &version);
}

enum result
remove_entry_if_due(const struct key *key, const struct provenance *provenance)
{
	return remove_if_due(db_read(DB_METADATA), &(struct version){ key, provenance });
}
