#include "store/index/transfers.h"

#include <string.h>

#include "base/digest.h"
#include "base/text.h"
#include "node.h"
#include "s3/s3.h"
#include "settings/settings.h"
#include "store/index/recent.h"
#include "store/index/sql.h"

#define FIRST_DELAY SECONDS
#define CLAIM_TIME (10 * SECONDS)

/* Paths, each with its NUL. A request that finds no room is dropped; the next hit in S3 repeats it.
 */
static struct requests {
	pthread_mutex_t mutex;
	_Atomic size_t size;
	char paths[256 * KiB];
} * requests;

static void
reset(void *region)
{
	region_mutex_init(&((struct requests *)region)->mutex);
}

void
transfers_start(void)
{
	requests = region_map("downloads", sizeof(*requests), 1, reset);
	if (s3_is_configured())
		recent_start();
}

void
transfers_add_upload(struct db *db, const struct key *key, bool is_adopted)
{
	db_run(db,
	    "INSERT INTO transfers (id, key, direction, is_adopted, ticket, queued_at, due_at)"
	    " VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?6) ON CONFLICT (id) DO UPDATE SET key = ?2, direction = ?3,"
	    " is_adopted = ?4 AND (is_adopted OR direction != ?3), ticket = ?5, attempts = 0, due_at = ?6,"
	    " is_renewal = 0",
	    INT(key->id), TEXT(key->path), INT(UPLOAD), INT(is_adopted), INT(random_id()),
	    INT(clock_wall()));
}

bool
transfers_has_upload(struct db *db, const struct key *key)
{
	return db_number(db, "SELECT 1 FROM transfers WHERE id = ?1 AND direction = ?2",
	    INT(key->id), INT(UPLOAD));
}

void
transfers_renew_if_old(struct db *db, int64_t id)
{
	if (s3_is_configured())
		db_run(db,
		    "INSERT OR IGNORE INTO transfers"
		    " (id, key, direction, is_adopted, is_renewal, ticket, queued_at, due_at)"
		    " SELECT id, key, ?2, 1, 1, random(), ?3, ?3 FROM cache_artifacts"
		    " WHERE id = ?1 AND in_s3 AND coalesce(stored_at, confirmed_at) < ?3 - ?4",
		    INT(id), INT(UPLOAD), INT(clock_wall()), INT(settings.s3_renew_after));
}

int64_t
transfers_renewal_queued_at(struct db *db, int64_t id)
{
	return db_number(
	    db, "SELECT queued_at FROM transfers WHERE id = ?1 AND is_renewal", INT(id));
}

void
transfers_request_download(const struct key *key)
{
	size_t size = strlen(key->path) + 1;

	region_lock(&requests->mutex);
	if (requests->size + size <= sizeof(requests->paths)) {
		memcpy(requests->paths + requests->size, key->path, size);
		requests->size += size;
	}
	region_unlock(&requests->mutex);
}

int64_t
transfers_claim_download(struct db *db, const struct key *key)
{
	int64_t ticket = random_id();

	return db_run(db,
	           "INSERT INTO transfers (id, key, direction, is_adopted, ticket, queued_at, due_at)"
	           " VALUES (?1, ?2, ?3, 0, ?4, ?5, ?5 + ?6)"
	           " ON CONFLICT (id) DO UPDATE SET ticket = ?4, due_at = ?5 + ?6 WHERE direction = ?3",
	           INT(key->id), TEXT(key->path), INT(DOWNLOAD), INT(ticket), INT(clock_wall()),
	           INT(CLAIM_TIME)) > 0
	    ? ticket
	    : 0;
}

enum result
transfers_add_downloads(enum db_mode mode)
{
	struct buf paths = { 0 };
	struct key key;

	/* Another process may have taken them and not committed yet; the lock waits for that. */
	if (requests->size == 0 && mode == DB_OPTIONAL)
		return R_DONE;

	struct db *db = db_write(DB_METADATA, mode);
	if (db_ok(db)) {
		region_lock(&requests->mutex);
		buf_add(&paths, requests->paths, requests->size);
		requests->size = 0;
		region_unlock(&requests->mutex);
	}
	for (size_t at = 0; at < paths.size; at += strlen(paths.data + at) + 1)
		if (key_parse(&key, paths.data + at))
			db_run(db,
			    "INSERT OR IGNORE INTO transfers (id, key, direction, is_adopted, ticket, queued_at, due_at)"
			    " VALUES (?1, ?2, ?3, 0, ?4, ?5, ?5)",
			    INT(key.id), TEXT(key.path), INT(DOWNLOAD), INT(random_id()),
			    INT(clock_wall()));
	buf_free(&paths);
	return db_end(db);
}

static bool
is_among(int64_t id, const int64_t *ids, size_t count)
{
	while (count > 0 && ids[count - 1] != id)
		count--;
	return count > 0;
}

bool
transfers_next_project(struct db *db, enum direction direction, struct project *project)
{
	for (bool is_due = false; !is_due;) {
		sqlite3_stmt *row = db_query(db,
		    "SELECT project, due_at <= ?3 FROM transfers INDEXED BY transfers_by_project"
		    " WHERE direction = ?1 AND project > ?2 ORDER BY project, due_at LIMIT 1",
		    INT(direction), TEXT(project->name), INT(clock_wall()));
		struct project next;

		if (!db_row(db, row) || !text_copy(next.name, sizeof(next.name), db_text(row, 0)))
			return false;
		is_due = sqlite3_column_int(row, 1);
		sqlite3_reset(row);
		*project = next;
	}
	return true;
}

enum result
transfers_next(struct transfer *transfer, enum direction direction, const struct project *project,
    const int64_t *busy, size_t busy_count)
{
	struct db *db = db_read(DB_METADATA);
	sqlite3_stmt *row = db_query(db,
	    "SELECT id, key, ticket, attempts, is_adopted, upload_id, is_renewal"
	    " FROM transfers INDEXED BY transfers_by_project"
	    " WHERE direction = ?1 AND project = ?3 AND due_at <= ?2 ORDER BY due_at",
	    INT(direction), INT(clock_wall()), TEXT(project->name));
	bool found = false;

	while (!found && db_row(db, row))
		found = !is_among(sqlite3_column_int64(row, 0), busy, busy_count) &&
		    key_parse(&transfer->key, db_text(row, 1));
	if (found) {
		transfer->ticket = sqlite3_column_int64(row, 2);
		transfer->attempts = sqlite3_column_int64(row, 3);
		transfer->is_adopted = sqlite3_column_int(row, 4);
		transfer->is_renewal = sqlite3_column_int(row, 6);
		text_copy(transfer->upload_id, sizeof(transfer->upload_id), db_text(row, 5));
	}

	enum result result = db_end(db);
	return result == R_DONE && !found ? R_MISSING : result;
}

bool
transfers_finish(struct db *db, const struct key *key, int64_t ticket)
{
	return db_run(db, "DELETE FROM transfers WHERE id = ?1 AND ticket = ?2", INT(key->id),
	           INT(ticket)) > 0;
}

void
transfers_postpone(struct db *db, const struct transfer *transfer)
{
	int64_t longest = min64(2 * FIRST_DELAY << min64(transfer->attempts, 20), RETRY_DELAY_MAX);
	int64_t delay = longest / 2 + random_id() % (longest / 2);

	db_run(db,
	    "UPDATE transfers SET attempts = attempts + 1, due_at = ?3 WHERE id = ?1 AND ticket = ?2",
	    INT(transfer->key.id), INT(transfer->ticket), INT(clock_wall() + delay));
}

static bool
has_due_after(enum direction direction, int64_t time)
{
	struct db *db = db_read(DB_METADATA);
	bool found = db_number(db, "SELECT 1 FROM transfers WHERE direction = ?1 AND due_at > ?2",
	    INT(direction), INT(time));

	return db_end(db) != R_DONE || found;
}

bool
transfers_are_postponed(enum direction direction)
{
	return has_due_after(direction, clock_wall());
}

enum result
transfers_make_due(enum direction direction, bool all)
{
	int64_t now = clock_wall(), beyond = all ? now : now + RETRY_DELAY_MAX;
	enum result result = R_DONE;

	for (int64_t moved = has_due_after(direction, beyond); moved > 0 && result == R_DONE;
	     db_yield()) {
		struct db *db = db_write(DB_METADATA, DB_LAZY);

		moved = db_run(db,
		    "UPDATE transfers SET due_at = ?3 WHERE id IN"
		    " (SELECT id FROM transfers WHERE direction = ?1 AND due_at > ?2 LIMIT 1000)",
		    INT(direction), INT(beyond), INT(now));
		result = db_end(db);
	}
	return result;
}

enum result
transfers_set_upload_id(const struct key *key, const char *upload_id)
{
	struct db *db = db_write(DB_METADATA, DB_LAZY);

	db_run(
	    db, "UPDATE transfers SET upload_id = ?2 WHERE id = ?1", INT(key->id), TEXT(upload_id));
	return db_end(db);
}

void
transfers_cancel_downloads(struct db *db, const struct project *project)
{
	db_run(db, "DELETE FROM transfers WHERE direction = ?1 AND project = ?2", INT(DOWNLOAD),
	    TEXT(project->name));
}

void
transfers_cancel_all(struct db *db, int64_t after, int64_t last)
{
	db_run(db, "DELETE FROM transfers WHERE id > ?1 AND id <= ?2", INT(after), INT(last));
}

struct queue_summary
transfers_summarise(struct db *db, enum direction direction)
{
	sqlite3_stmt *row = db_query(db,
	    "SELECT iif(?1 = 1, uploads, downloads), iif(?1 = 1, failed_uploads, failed_downloads),"
	    " ?2 - (SELECT min(queued_at) FROM transfers WHERE direction = ?1) FROM totals",
	    INT(direction), INT(clock_wall()));

	if (!db_row(db, row))
		return (struct queue_summary){ 0 };
	return (struct queue_summary){ sqlite3_column_int64(row, 0), sqlite3_column_int64(row, 1),
		max64(sqlite3_column_int64(row, 2), 0) };
}
