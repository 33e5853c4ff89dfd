#include "store/index/sql.h"

#include <inttypes.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/text.h"
#include "base/thread.h"
#include "log.h"
#include "metrics.h"
#include "node.h"
#include "settings/settings.h"
#include "store/disk/tree.h"

#define LOCK_TIMEOUT (5 * SECONDS)
#define OPTIONAL_TIMEOUT 50
#define CHECKPOINT_TIMEOUT 200
#define IDLE_READERS_MAX 4
#define PAGE_SIZE 4096

/* A checkpoint holds up all uploads for two syncs, so a large disk gets a longer log. */
#define LOG_MIN (4 * MiB)
#define LOG_MAX (16 * MiB)

/* Many threads share few connections: a page cache each would be most of a process's memory. */
static struct pool {
	pthread_mutex_t mutex;
	struct db writer;
	bool is_writing;
	struct db *readers[IDLE_READERS_MAX];
	size_t idle_readers;
} pools[DB_COUNT] = {
	{ PTHREAD_MUTEX_INITIALIZER, { DB_METADATA, .is_writer = true } },
	{ PTHREAD_MUTEX_INITIALIZER, { DB_KEY_VALUE, .is_writer = true } },
};

/*
 * Before 3.51.3, SQLite can corrupt a database if one connection starts a checkpoint while another
 * commits and restarts the log ("the WAL-reset bug"). Its own write lock does not cover a passive
 * checkpoint, so every write and every checkpoint holds the one here.
 */
static struct shared {
	pthread_mutex_t write_locks[DB_COUNT];
	metric artifacts, disk_bytes, folders, parts, part_bytes;
} * shared;

static int64_t log_limits[DB_COUNT];

/* SQLite's own handler soon sleeps for so long that a busy writer would starve this one. */
static int
wait_for_lock(void *arg, int tries)
{
	if (clock_steady() >= ((struct db *)arg)->deadline)
		return 0;
	thread_will_wait();
	usleep(tries < 100 ? 200 : 1000);
	return 1;
}

/*
 * A passive checkpoint cannot restart the log while reads overlap. So a log that has grown to twice
 * its limit gets a checkpoint that waits a little for the readers.
 */
static int
bound_log(void *arg, sqlite3 *connection, const char *schema, int pages)
{
	struct db *db = arg;
	int64_t limit = log_limits[db->name];

	db->deadline = clock_steady() + CHECKPOINT_TIMEOUT;
	if (pages >= limit / PAGE_SIZE)
		sqlite3_wal_checkpoint_v2(connection, schema,
		    pages >= 2 * limit / PAGE_SIZE ? SQLITE_CHECKPOINT_RESTART
		                                   : SQLITE_CHECKPOINT_PASSIVE,
		    NULL, NULL);
	return SQLITE_OK;
}

static void
disconnect(struct db *db)
{
	if (db->connection == NULL)
		return;
	while (db->cached > 0)
		sqlite3_finalize(db->cache[--db->cached].statement);
	schema_disconnect(db->name, db->connection, db->epoch);
	free(db->cache);
	db->cache = NULL;
	db->connection = NULL;
}

static void
notice_move(struct db *db)
{
	int has_moved = 0;

	if (db->connection != NULL)
		sqlite3_file_control(db->connection, "main", SQLITE_FCNTL_HAS_MOVED, &has_moved);
	if (has_moved) {
		log_warning("%s.db was removed or replaced; opening it anew", db_label(db->name));
		schema_give_up(db->name, db->epoch, false);
	}
}

static void
prepare_for_use(struct db *db, enum db_mode mode, int64_t deadline)
{
	db->mode = mode;
	db->deadline = deadline;
	db->result = R_DONE;
	db->code = SQLITE_OK;
	if (db->epoch != schema_epoch(db->name))
		disconnect(db);
	if (db->connection != NULL)
		return;

	if ((db->connection = schema_connect(db->name, &db->epoch)) == NULL) {
		metrics_count(COUNT_ERROR_DATABASE);
		db_fail(db, R_FAILED);
		return;
	}

	char pragmas[96];
	text_format(pragmas, sizeof(pragmas),
	    "PRAGMA synchronous = FULL; PRAGMA journal_size_limit = %" PRId64,
	    max64(log_limits[db->name], LOG_MIN));
	sqlite3_exec(db->connection, pragmas, NULL, NULL, NULL);
	db->syncs = true;
	sqlite3_busy_handler(db->connection, wait_for_lock, db);
	sqlite3_wal_hook(db->connection, bound_log, db);
}

static struct db *
new_db(enum db_name name)
{
	struct db *db = xcalloc(1, sizeof(*db));

	db->name = name;
	return db;
}

static struct db *
take_reader(enum db_name name)
{
	struct pool *pool = &pools[name];

	pthread_mutex_lock(&pool->mutex);
	struct db *db = pool->idle_readers > 0 ? pool->readers[--pool->idle_readers] : NULL;
	pthread_mutex_unlock(&pool->mutex);
	return db != NULL ? db : new_db(name);
}

struct db *
db_read(enum db_name name)
{
	struct db *db = take_reader(name);

	prepare_for_use(db, DB_LAZY, clock_steady() + LOCK_TIMEOUT);
	db_run(db, "BEGIN");
	return db;
}

/* Without the lock, the result is a transaction that has failed. */
static struct db *
take_writer(enum db_name name, enum db_mode mode)
{
	struct pool *pool = &pools[name];
	int64_t timeout = mode == DB_OPTIONAL ? OPTIONAL_TIMEOUT : LOCK_TIMEOUT;
	int64_t deadline = clock_steady() + timeout;

	thread_will_wait();
	if (!region_lock_within(&shared->write_locks[name], timeout)) {
		struct db *db = new_db(name);

		db->mode = mode;
		db_report(db, SQLITE_BUSY);
		return db;
	}
	pthread_mutex_lock(&pool->mutex);
	pool->is_writing = true;
	pthread_mutex_unlock(&pool->mutex);
	notice_move(&pool->writer);
	prepare_for_use(&pool->writer, mode, deadline);
	return &pool->writer;
}

struct db *
db_write(enum db_name name, enum db_mode mode)
{
	struct db *db = take_writer(name, mode);

	if (name == DB_METADATA && !tree_is_current())
		db_fail(db, R_BUSY);
	if (db_ok(db) && db->syncs != (mode == DB_DURABLE)) {
		db->syncs = mode == DB_DURABLE;
		if (sqlite3_exec(db->connection,
		        db->syncs ? "PRAGMA synchronous = FULL" : "PRAGMA synchronous = NORMAL",
		        NULL, NULL, NULL) != SQLITE_OK)
			db_report(db, sqlite3_errcode(db->connection));
	}
	db_run(db, "BEGIN IMMEDIATE");
	return db;
}

static void
give_back(struct db *db)
{
	struct pool *pool = &pools[db->name];
	bool is_kept = true;

	pthread_mutex_lock(&pool->mutex);
	if (db_is_writing(db)) {
		pool->is_writing = false;
		region_unlock(&shared->write_locks[db->name]);
	} else if ((is_kept = db->connection != NULL && pool->idle_readers < IDLE_READERS_MAX)) {
		pool->readers[pool->idle_readers++] = db;
	}
	pthread_mutex_unlock(&pool->mutex);
	if (!is_kept) {
		disconnect(db);
		free(db); /* NOLINT(clang-analyzer-unix.Malloc): only a writer is static */
	}
}

/* With the write lock held. The commit stands even if this fails. */
static void
publish_totals(struct db *db)
{
	sqlite3_stmt *row =
	    db_query(db, "SELECT artifacts, disk_bytes, folders, parts, part_bytes FROM totals");

	if (db_row(db, row)) {
		shared->artifacts = sqlite3_column_int64(row, 0);
		shared->disk_bytes = sqlite3_column_int64(row, 1);
		shared->folders = sqlite3_column_int64(row, 2);
		shared->parts = sqlite3_column_int64(row, 3);
		shared->part_bytes = sqlite3_column_int64(row, 4);
	}
	sqlite3_reset(row);
	db->result = R_DONE;
}

struct totals
db_totals(void)
{
	return (struct totals){ shared->artifacts, shared->disk_bytes, shared->folders,
		shared->parts, shared->part_bytes };
}

enum result
db_end(struct db *db)
{
	for (size_t i = 0; i < db->cached; i++)
		if (sqlite3_stmt_busy(db->cache[i].statement))
			sqlite3_reset(db->cache[i].statement);
	db_run(db, "COMMIT");
	if (db == &pools[DB_METADATA].writer && db_ok(db))
		publish_totals(db);
	if (db->connection != NULL && !sqlite3_get_autocommit(db->connection))
		sqlite3_exec(db->connection, "ROLLBACK", NULL, NULL, NULL);

	/* What went into a file that was set aside meanwhile must not be acknowledged. */
	if (db_is_writing(db) && db->epoch != schema_epoch(db->name))
		db_fail(db, R_BUSY);
	if (db->code == SQLITE_CORRUPT || db->code == SQLITE_NOTADB)
		schema_give_up(db->name, db->epoch, true);
	if (db->code != SQLITE_OK && db->result == R_FAILED)
		disconnect(db);

	enum result result = db->result;
	give_back(db);
	return result;
}

void
db_yield(void)
{
	clock_sleep(2);
}

enum result
db_check(enum db_name name)
{
	struct db *db = take_reader(name);

	notice_move(db);
	prepare_for_use(db, DB_LAZY, clock_steady() + LOCK_TIMEOUT);
	db_run(db, "BEGIN");
	if (db_ok(db))
		sqlite3_db_release_memory(db->connection);
	db_number(db, "SELECT count(*) FROM sqlite_master");
	return db_end(db);
}

enum result
db_vacuum(enum db_name name)
{
	enum result result = R_DONE;

	for (bool has_more = true; has_more && result == R_DONE; db_yield()) {
		struct db *db = db_write(name, DB_LAZY);
		int64_t before = db_number(db, "PRAGMA freelist_count");

		db_run(db, "PRAGMA incremental_vacuum(256)");
		int64_t after = db_number(db, "PRAGMA freelist_count");
		has_more = after > 0 && after < before;
		result = db_end(db);
	}
	return result;
}

void
db_checkpoint(enum db_name name)
{
	struct db *db = take_writer(name, DB_OPTIONAL);

	db->deadline = clock_steady() + CHECKPOINT_TIMEOUT;
	if (db_ok(db))
		sqlite3_wal_checkpoint_v2(
		    db->connection, NULL, SQLITE_CHECKPOINT_TRUNCATE, NULL, NULL);
	give_back(db);
}

int64_t
db_file_size(enum db_name name)
{
	int64_t size = 0;
	struct stat file;
	char path[64];

	for (int is_log = 0; is_log <= 1; is_log++) {
		text_format(path, sizeof(path), "%s.db%s", db_label(name), is_log ? "-wal" : "");
		if (fstatat(node_dir(), path, &file, 0) == 0)
			size += file.st_size;
	}
	return size;
}

static void
reset(void *region)
{
	for (enum db_name name = 0; name < DB_COUNT; name++)
		region_mutex_init(&((struct shared *)region)->write_locks[name]);
}

/* Counting its allocations would cost SQLite a process-wide mutex for each. */
void
db_configure(void)
{
	sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0);
}

void
db_start(int64_t disk_size)
{
	log_limits[DB_METADATA] = max64(min64(disk_size / 1000, LOG_MAX), LOG_MIN);
	log_limits[DB_KEY_VALUE] = min64(settings.key_value_max_db_size / 4, LOG_MIN);
	shared = region_map("writers", sizeof(*shared), 1, reset);
	schema_start();
	for (enum db_name name = 0; name < DB_COUNT; name++)
		/* A first try that finds it corrupt sets it aside. */
		for (int try = 1; db_check(name) != R_DONE; try++)
			if (try == 2)
				log_fatal("cannot use the databases in %s", settings.data_dir);

	struct db *db = take_writer(DB_METADATA, DB_OPTIONAL);
	if (db_ok(db))
		publish_totals(db);
	give_back(db);
}

void
db_stop(void)
{
	for (struct pool *pool = pools; pool < pools + DB_COUNT; pool++) {
		pthread_mutex_lock(&pool->mutex);
		if (!pool->is_writing)
			disconnect(&pool->writer);
		while (pool->idle_readers > 0) {
			disconnect(pool->readers[--pool->idle_readers]);
			free(pool->readers[pool->idle_readers]);
		}
		pthread_mutex_unlock(&pool->mutex);
	}
}
