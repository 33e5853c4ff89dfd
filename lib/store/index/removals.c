#include "store/index/removals.h"

#include <string.h>

#include "base/digest.h"
#include "base/text.h"
#include "metrics.h"
#include "node.h"
#include "settings/settings.h"
#include "store/index/sql.h"

#define SELECT_REMOVALS                                                               \
	"SELECT id, path, writer, since_ns, until_ns, made_by, spares_s3, owes_node," \
	" owes_bucket, owes_cluster FROM removals"

/* `is_pending` is cleared only under the write lock. */
static struct shared {
	atomic_bool is_pending;
	metric made;
} * shared;

bool
selection_key(const struct selection *selection, struct key *key)
{
	return key_parse(key, selection->path);
}

struct project
selection_project(const struct selection *selection)
{
	struct project project = { "" };
	const char *slash = strchr(selection->path, '/');

	if (slash != NULL && (slash = strchr(slash + 1, '/')) != NULL)
		text_copy(project.name,
		    (size_t)min64(slash - selection->path + 1, sizeof(project.name)),
		    selection->path);
	return project;
}

bool
selection_has_path(const struct selection *selection, const char *path)
{
	const char *rest = text_after(path, selection->path);

	return rest != NULL && (*rest == '\0' || rest == path || rest[-1] == '/');
}

bool
selection_has(const struct selection *selection, const struct version *version)
{
	const struct provenance *provenance = version->provenance;

	return selection_has_path(selection, version->key->path) &&
	    provenance->created_ns >= selection->since_ns &&
	    provenance->created_ns < selection->until_ns &&
	    (selection->writer[0] == '\0' || version->is_unrecorded ||
	        provenance_has_writer(provenance, selection->writer));
}

struct removal
removal_of(const char *path, const char *made_by)
{
	struct removal removal = { .selection.until_ns = clock_wall_ns(),
		.id = random_id(),
		.owes_cluster = settings.cluster_sync_interval > 0 };

	text_copy(removal.selection.path, sizeof(removal.selection.path), path);
	text_copy(removal.made_by, sizeof(removal.made_by), made_by);
	return removal;
}

static bool
is_any_pending(struct db *db)
{
	return db_number(
	           db, "SELECT 1 FROM removals WHERE (owes_node OR owes_bucket) AND owes_node") ||
	    !db_ok(db);
}

void
removals_start(void)
{
	struct db *db = db_read(DB_METADATA);

	shared = region_map("removals", sizeof(*shared), 1, NULL);
	if (is_any_pending(db))
		shared->is_pending = true;
	db_end(db);
}

bool
removals_add(struct db *db, const struct removal *removal)
{
	const struct selection *selection = &removal->selection;
	struct project project = selection_project(selection);
	bool is_key = selection_key(selection, &(struct key){ 0 });
	bool is_new =
	    db_run(db,
	        "INSERT OR IGNORE INTO removals VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12)",
	        INT(removal->id), TEXT(is_key ? selection->path : project.name),
	        TEXT(selection->path), TEXT(selection->writer), INT(selection->since_ns),
	        INT(selection->until_ns), TEXT(removal->made_by), INT(removal->spares_s3),
	        INT(clock_wall()), INT(removal->owes_node), INT(removal->owes_bucket),
	        INT(removal->owes_cluster)) > 0;

	if (is_new && removal->owes_node)
		shared->is_pending = true;
	metric_add(&shared->made, removal->owes_cluster);
	return is_new;
}

static bool
read_row(struct db *db, sqlite3_stmt *row, struct removal *removal)
{
	struct selection *selection = &removal->selection;

	if (!db_row(db, row))
		return false;
	removal->id = sqlite3_column_int64(row, 0);
	text_copy(selection->path, sizeof(selection->path), db_text(row, 1));
	text_copy(selection->writer, sizeof(selection->writer), db_text(row, 2));
	selection->since_ns = sqlite3_column_int64(row, 3);
	selection->until_ns = sqlite3_column_int64(row, 4);
	text_copy(removal->made_by, sizeof(removal->made_by), db_text(row, 5));
	removal->spares_s3 = sqlite3_column_int(row, 6);
	removal->owes_node = sqlite3_column_int(row, 7);
	removal->owes_bucket = sqlite3_column_int(row, 8);
	removal->owes_cluster = sqlite3_column_int(row, 9);
	return true;
}

bool
removals_find(struct db *db, const struct version *version, struct removal *found)
{
	struct project project = key_project(version->key);
	sqlite3_stmt *row = db_query(db,
	    SELECT_REMOVALS
	    " WHERE scope IN (?1, ?2, '') AND until_ns > ?3 AND NOT (spares_s3 AND ?4)",
	    TEXT(version->key->path), TEXT(project.name), INT(version->provenance->created_ns),
	    INT(version->is_in_s3));
	struct removal removal;
	bool is_found = false;

	while (!is_found && read_row(db, row, &removal))
		is_found = selection_has(&removal.selection, version);
	sqlite3_reset(row);
	if (is_found && found != NULL)
		*found = removal;
	return is_found;
}

bool
removals_are_pending(void)
{
	return shared->is_pending;
}

bool
removals_next_to_sweep(struct db *db, struct removal *removal)
{
	sqlite3_stmt *row = db_query(db,
	    SELECT_REMOVALS " INDEXED BY removals_to_sweep"
	                    " WHERE (owes_node OR owes_bucket) AND id > ?1 ORDER BY id",
	    INT(removal->id));
	bool is_found = read_row(db, row, removal);

	sqlite3_reset(row);
	return is_found;
}

void
removals_set_swept(struct db *db, const struct removal *removal)
{
	db_run(db,
	    "UPDATE removals SET owes_node = owes_node AND ?2, owes_bucket = owes_bucket AND ?3"
	    " WHERE id = ?1",
	    INT(removal->id), INT(removal->owes_node), INT(removal->owes_bucket));
	shared->is_pending = is_any_pending(db);
}

int64_t
removals_made(void)
{
	return shared->made;
}

void
removals_rewind(struct db *db)
{
	db_run(db,
	    "UPDATE removals SET until_ns = ?1, since_ns = max(since_ns + ?1 - until_ns, 0)"
	    " WHERE owes_cluster AND until_ns > ?1",
	    INT(clock_wall_ns()));
}

size_t
removals_to_announce(struct db *db, struct removal *removals, size_t room)
{
	sqlite3_stmt *row = db_query(db, SELECT_REMOVALS " WHERE owes_cluster LIMIT ?1", INT(room));
	size_t count = 0;

	while (count < room && read_row(db, row, &removals[count]))
		count++;
	return count;
}

void
removals_set_announced(struct db *db, int64_t id)
{
	db_run(db, "UPDATE removals SET owes_cluster = 0 WHERE id = ?1", INT(id));
}

bool
removals_has_read(struct db *db, const char *announcement)
{
	return db_number(db, "SELECT 1 FROM announcements WHERE name = ?1", TEXT(announcement));
}

void
removals_set_read(struct db *db, const char *announcement)
{
	db_run(db, "INSERT OR IGNORE INTO announcements VALUES (?1)", TEXT(announcement));
}

void
removals_forget(struct db *db, const char *name)
{
	db_run(db,
	    "DELETE FROM removals WHERE noted_at < ?1 AND NOT (owes_node OR owes_bucket OR owes_cluster AND ?2)",
	    INT(clock_wall() - REMOVALS_KEPT), INT(settings.cluster_sync_interval > 0));
	db_run(db, "DELETE FROM announcements WHERE name < ?1", TEXT(name));
}
