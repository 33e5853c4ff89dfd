#include "store/index/touch.h"

#include "metrics.h"
#include "node.h"
#include "store/disk/present.h"
#include "store/index/index.h"
#include "store/index/sql.h"
#include "store/index/transfers.h"

#define SLOT_BITS 16
#define SLOTS (1 << SLOT_BITS)
#define FLUSH_FROM (SLOTS / 2)
#define PROBES 32
#define FLUSH_EVERY (10 * SECONDS)
#define USES_PER_STEP 2048
#define ROWS_PER_STEP 512

/*
 * A hash table without locks, so that a key that is hit again costs no second write. Slots are
 * chosen by the top bits of the id: a flush then passes through the database in its own order.
 */
static struct touches {
	metric count, flushed_at;
	struct {
		metric id, at;
	} slots[SLOTS];
} * tables;

/* For each database: no time in `uses` is later than this. */
static metric *latest_use;

void
touch_start(void)
{
	tables = region_map("touches", DB_COUNT * sizeof(*tables), 1, NULL);
	latest_use = region_map("latest-use", DB_COUNT * sizeof(*latest_use), 1, NULL);
}

static int64_t
slot_of(int64_t id, int64_t probe)
{
	return ((id >> (63 - SLOT_BITS)) + probe) % SLOTS;
}

void
touch(const struct key *key)
{
	struct touches *table = &tables[key_is_entry(key) ? DB_KEY_VALUE : DB_METADATA];

	for (int64_t probe = 0; probe < PROBES; probe++) {
		int64_t slot = slot_of(key->id, probe);
		int64_t holder = table->slots[slot].id;

		if (holder == 0 &&
		    atomic_compare_exchange_strong(&table->slots[slot].id, &holder, key->id))
			metric_add(&table->count, 1);
		else if (holder != key->id)
			continue;
		atomic_store_explicit(&table->slots[slot].at, clock_wall(), memory_order_relaxed);
		return;
	}
	metrics_count(COUNT_TOUCHES_DROPPED);
}

static size_t
next_taken(struct touches *table, size_t slot)
{
	while (slot < SLOTS && table->slots[slot].id == 0)
		slot++;
	return slot;
}

/* With the lock held. */
static enum result
flush(enum db_name name, enum db_mode mode)
{
	struct touches *table = &tables[name];
	enum result result = R_DONE;

	table->flushed_at = clock_steady();
	int64_t count = atomic_exchange(&table->count, 0);
	if (count == 0)
		return R_DONE;

	for (size_t slot = next_taken(table, 0); slot < SLOTS && result == R_DONE; db_yield()) {
		struct db *db = db_write(name, mode);
		int64_t latest = clock_wall();

		for (int rows = 0; rows < USES_PER_STEP && slot < SLOTS && db_ok(db); rows++) {
			int64_t at = atomic_exchange(&table->slots[slot].at, 0);

			/* No time yet means that the hit is going on right now. */
			db_run(db, "INSERT OR REPLACE INTO uses VALUES (?1, ?2)",
			    INT(atomic_exchange(&table->slots[slot].id, 0)),
			    INT(at != 0 ? at : clock_wall()));
			latest = max64(latest, at);
			slot = next_taken(table, slot + 1);
		}
		latest_use[name] = max64(latest_use[name], latest);
		result = db_end(db);
	}
	if (result != R_DONE) {
		metric_add(&table->count, count);
		table->flushed_at = 0;
	}
	return result;
}

enum result
touch_flush(enum db_name name, enum db_mode mode)
{
	static const char *const locks[DB_COUNT] = { "uses of artifacts", "uses of entries" };
	int lock = lock_take(locks[name], mode == DB_OPTIONAL ? LOCK_IF_FREE : LOCK_EXCLUSIVE);
	enum result result = lock != -1 ? flush(name, mode) : R_BUSY;

	lock_release(lock);
	return result;
}

/* Takes a time out of the buffer; 0 if it has none for this id. */
static int64_t
take_buffered(struct touches *table, int64_t id)
{
	for (int64_t probe = 0; probe < PROBES; probe++) {
		int64_t slot = slot_of(id, probe), holder = id;

		if (table->slots[slot].id == id) {
			int64_t at = atomic_exchange(&table->slots[slot].at, 0);

			atomic_compare_exchange_strong(&table->slots[slot].id, &holder, 0);
			return at != 0 ? at : clock_wall();
		}
	}
	return 0;
}

bool
touch_renew(struct db *db, enum db_name name, int64_t id)
{
	static const char *const renew[DB_COUNT] = {
		[DB_METADATA] = "UPDATE cache_artifacts SET accessed_at = ?2"
		                " WHERE id = ?1 AND on_disk AND accessed_at < ?2",
		[DB_KEY_VALUE] = "UPDATE key_value_entries SET accessed_at = ?2"
		                 " WHERE key_id = ?1 AND accessed_at < ?2",
	};
	int64_t at = max64(take_buffered(&tables[name], id),
	    db_number(db, "SELECT at FROM uses WHERE id = ?1", INT(id)));

	if (at == 0)
		return false;
	present_void(id); /* so that its next use is noted too */
	db_run(db, "DELETE FROM uses WHERE id = ?1", INT(id));
	db_run(db, renew[name], INT(id), INT(min64(at, clock_wall())));
	if (name == DB_METADATA && !index_is_old(at))
		transfers_renew_if_old(db, id);
	return true;
}

enum result
touch_renew_some(enum db_name name, int64_t *after)
{
	struct db *db = db_write(name, DB_LAZY);

	for (int rows = 0; rows < ROWS_PER_STEP && *after != INT64_MAX; rows++) {
		*after = db_number(db, "SELECT min(id) FROM uses WHERE id > ?1", INT(*after))
		    ?: INT64_MAX;
		touch_renew(db, name, *after);
	}
	return db_end(db);
}

enum result
touch_rewind(enum db_name name)
{
	static const char *const rewind[DB_COUNT] = {
		[DB_METADATA] =
		    "UPDATE cache_artifacts SET accessed_at = ?1 WHERE id IN (SELECT id FROM cache_artifacts"
		    " WHERE on_disk AND in_s3 IN (0, 1) AND accessed_at > ?2 LIMIT ?3)",
		[DB_KEY_VALUE] =
		    "UPDATE key_value_entries SET accessed_at = ?1 WHERE id IN"
		    " (SELECT id FROM key_value_entries WHERE accessed_at > ?2 LIMIT ?3)",
	};
	enum result result = R_DONE;

	for (int64_t rows = ROWS_PER_STEP; rows == ROWS_PER_STEP && result == R_DONE; db_yield()) {
		struct db *db = db_write(name, DB_LAZY);
		int64_t now = clock_wall();

		rows = db_run(db, rewind[name], INT(now), INT(now + MINUTES), INT(ROWS_PER_STEP));
		if (rows < ROWS_PER_STEP && latest_use[name] > now + MINUTES) {
			db_run(db, "UPDATE uses SET at = ?1 WHERE at > ?2", INT(now),
			    INT(now + MINUTES));
			latest_use[name] = now;
		}
		result = db_end(db);
	}
	return result;
}

void
touch_tend(void)
{
	for (enum db_name name = 0; name < DB_COUNT; name++) {
		int64_t count = tables[name].count, age = clock_steady() - tables[name].flushed_at;

		if (count >= FLUSH_FROM || (count > 0 && (age < 0 || age >= FLUSH_EVERY)))
			touch_flush(name, DB_OPTIONAL);
	}
}
