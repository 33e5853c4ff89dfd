#include "store/upkeep/sweep.h"

#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/text.h"
#include "node.h"
#include "store/bucket/buckets.h"
#include "store/disk/present.h"
#include "store/disk/tree.h"
#include "store/disk/walk.h"
#include "store/objects/entry.h"
#include "store/objects/remove.h"
#include "store/space/admit.h"

#define KEYS_PER_STEP 64

/* Goes through the keys on this node that a selection's path holds, a few at a time. */
struct search {
	const struct selection *selection;
	enum result (*step)(struct search *search);
	progress_fn *go_on;

	const struct removal *removal;
	item_fn *visit;
	void *arg;

	enum result result, fault; /* the one stops the search, the other only fails it */
	size_t count;
	struct key keys[KEYS_PER_STEP];
};

/* A file that resists does not keep the rest from going. */
static bool
take_step(struct search *search)
{
	if (search->result == R_DONE)
		search->result = search->count > 0 ? search->step(search)
		    : search->go_on(0, 0)          ? R_DONE
		                                   : R_CUT;
	if (search->result == R_FAILED) {
		search->fault = R_FAILED;
		search->result = R_DONE;
	}
	search->count = 0;
	return search->result == R_DONE;
}

static bool
add_file(void *arg, const char *path, const struct key *key)
{
	struct search *search = arg;

	if (key != NULL)
		search->keys[search->count++] = *key;
	return search->count < KEYS_PER_STEP || take_step(search);
}

/* From the tree, since a file is served whether or not it has a row. */
static void
search_files(struct search *search)
{
	struct walk walk = { add_file, search };

	walk_under(&walk, search->selection->path);
	take_step(search);
	search->fault = search->fault ?: walk.fault;
}

static void
search_rows(struct search *search, enum db_name name)
{
	struct project project = selection_project(search->selection);

	for (int64_t after = 0; after != INT64_MAX && search->result == R_DONE;) {
		struct db *db = db_read(name);

		search->count = name == DB_KEY_VALUE
		    ? entries_next_keys(db, &after, &project, search->keys, KEYS_PER_STEP)
		    : index_next_held(
		          db, &after, search->selection->path, search->keys, KEYS_PER_STEP);
		if ((search->result = db_end(db)) == R_DONE)
			take_step(search);
	}
}

static enum result
search_node(struct search *search)
{
	if (selection_key(search->selection, &search->keys[0])) {
		search->count = 1;
		take_step(search);
		return search->result ?: search->fault;
	}
	search_files(search);
	search_rows(search, DB_KEY_VALUE);
	if (search->removal != NULL)
		search_rows(search, DB_METADATA);
	return search->result ?: search->fault;
}

/* False if this node has no copy that it would serve. `holding` keeps what `item` points to. */
static bool
find_here(struct item *item, struct holding *holding, const struct key *key, enum result *fault)
{
	struct db *db = db_read(DB_METADATA);

	holding_find(db, holding, key);
	if (key_is_entry(key)) {
		struct db *entries = db_read(DB_KEY_VALUE);
		struct entry entry = { 0 };

		holding->has_file = entries_find(entries, &entry, key);
		holding->seal =
		    (struct seal){ (int64_t)entry.value.size, .provenance = entry.provenance };
		holding->version = (struct version){ key, &holding->seal.provenance };
		entry_free(&entry);
		db_fail(db, db_end(entries));
	}
	*item = (struct item){ key, holding->version.provenance, holding->seal.size,
		holding->has_file &&
		    !(removals_are_pending() && removals_find(db, &holding->version, NULL)),
		holding->known.in_s3 };
	*fault = db_end(db) ?: *fault;
	return item->is_here;
}

static enum result
list_some(struct search *search)
{
	enum result result = R_DONE;
	struct holding holding;
	struct item item;

	for (size_t i = 0; i < search->count; i++)
		if (find_here(&item, &holding, &search->keys[i], &result) &&
		    selection_has(search->selection, &holding.version))
			search->visit(search->arg, &item);
	return search->go_on((int64_t)search->count, 0) ? result : R_CUT;
}

/* Only what is not here costs a request. */
static enum choice
list_object(struct listing *listing, const struct listed *object)
{
	const struct search *search = listing->arg;
	struct holding holding;
	struct item item;

	if (!buckets_may_select(search->selection, object) ||
	    find_here(&item, &holding, object->key, &listing->result) ||
	    !remote_is_current(&holding.known))
		return OBJECT_KEEP;
	if (object->seal == NULL)
		return OBJECT_DESCRIBE;

	struct db *db = db_read(DB_METADATA);
	bool is_served = !index_has_outlived(&holding.known, object->seal) &&
	    !index_is_removed_in_s3(db, object->key, object->seal);
	listing->result = db_end(db) ?: listing->result;
	if (is_served)
		search->visit(search->arg,
		    &(struct item){ object->key, &object->seal->provenance, object->seal->size,
		        .is_in_s3 = true });
	return OBJECT_KEEP;
}

enum result
sweep_list_node(const struct selection *selection, item_fn *visit, void *arg, progress_fn *go_on)
{
	return search_node(&(struct search){ selection, list_some, go_on, NULL, visit, arg });
}

enum result
sweep_list_bucket(const struct selection *selection, item_fn *visit, void *arg, progress_fn *go_on)
{
	struct search search = { selection, .visit = visit, .arg = arg };

	return listing_run(
	    &(struct listing){ NULL, selection->path, list_object, &search, .go_on = go_on });
}

bool
sweep_has_copy(const struct key *key)
{
	struct holding holding;

	return find_here(&(struct item){ 0 }, &holding, key, &(enum result){ R_DONE });
}

int
sweep_lock(const struct removal *removal)
{
	char name[32];

	text_format(name, sizeof(name), "sweep %" PRId64, removal->id);
	return lock_take(name, LOCK_IF_FREE);
}

static enum result
record(const struct removal *removal)
{
	struct db *db = db_write(DB_METADATA, DB_DURABLE);

	removals_add(db, removal);
	return db_end(db);
}

enum result
sweep_request(struct removal *removal)
{
	enum result result;

	removal->owes_node = true;
	removal->owes_bucket = s3_is_configured();
	WITH_ROOM(result, record(removal));
	present_void_all();
	return result;
}

static enum result
remove_some(struct search *search)
{
	int64_t removed = 0;
	enum result result =
	    remove_selected(search->removal, search->keys, search->count, &removed);

	db_yield();
	return search->go_on(removed, 0) ? result : R_CUT;
}

/* A power cut must not bring a file back once hits no longer ask about it. */
static enum result
sync_removals(const struct selection *selection)
{
	struct key key;
	bool is_synced =
	    selection_key(selection, &key) ? tree_sync_parents(key.path) : syncfs(tree_dir()) == 0;

	return is_synced ? R_DONE : tree_fault("sync", selection->path);
}

static enum result
sweep_node(const struct removal *removal, progress_fn *go_on)
{
	struct search *search = xmalloc(sizeof(*search));

	*search = (struct search){ &removal->selection, remove_some, go_on, removal };

	/* An entry gets its time under this lock, so all the earlier ones can be seen after it. */
	enum result result = db_end(db_write(DB_KEY_VALUE, DB_LAZY)) ?: search_node(search) ?: sync_removals(&removal->selection);
	free(search);
	return result;
}

static enum result
set_swept(const struct removal *removal)
{
	struct db *db = db_write(DB_METADATA, DB_LAZY);

	removals_set_swept(db, removal);
	return db_end(db);
}

enum result
sweep_finish(struct removal *removal, progress_fn *in_node, progress_fn *in_s3)
{
	enum result node = R_DONE, bucket = R_DONE;

	if (removal->owes_node && (node = sweep_node(removal, in_node)) == R_DONE) {
		removal->owes_node = false;
		node = set_swept(removal);
	}
	if (removal->owes_bucket && node != R_CUT &&
	    (bucket = buckets_remove(&removal->selection, in_s3)) == R_DONE) {
		removal->owes_bucket = false;
		bucket = set_swept(removal);
	}
	return node ?: bucket;
}

enum result
sweep_object(const struct key *key, progress_fn *in_s3)
{
	struct index_entry known;
	struct selection selection = { "" };

	enum result result = index_look_up(key, &known);
	if (result != R_DONE || known.on_disk || known.in_s3)
		return result; /* it has been written again */
	text_copy(selection.path, sizeof(selection.path), key->path);
	selection.until_ns = known.seal.written_ns;
	return buckets_remove(&selection, in_s3);
}

static enum result
find_next(struct removal *removal)
{
	struct db *db = db_read(DB_METADATA);
	bool is_found = removals_next_to_sweep(db, removal);

	return db_end(db) ?: is_found ? R_DONE : R_MISSING;
}

bool
sweep_is_due(void)
{
	return find_next(&(struct removal){ .id = -1 }) == R_DONE;
}

/* One that fails does not hold up the others. */
enum result
sweep_finish_all(progress_fn *go_on)
{
	struct removal removal = { .id = -1 };
	enum result worst = R_DONE, result = R_DONE;

	while (worst != R_CUT && (result = find_next(&removal)) == R_DONE) {
		/* Whoever had its lock may have finished it. */
		struct removal now = { .id = removal.id - 1 };
		int lock = sweep_lock(&removal);

		if (lock != -1 && find_next(&now) == R_DONE && now.id == removal.id)
			worst = sweep_finish(&now, go_on, go_on) ?: worst;
		lock_release(lock);
	}
	return worst ?: result == R_MISSING ? R_DONE : result;
}
