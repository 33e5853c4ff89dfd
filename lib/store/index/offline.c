#include "store/index/offline.h"

#include <unistd.h>

#include "base/text.h"
#include "node.h"
#include "settings/settings.h"
#include "store/index/sql.h"

/* NULL if it cannot be read. The caller ends it with `finish`. */
static sqlite3_stmt *
query(const char *sql)
{
	sqlite3_stmt *statement = NULL;
	sqlite3 *connection = NULL;
	struct buf uri = { 0 };

	buf_puts(&uri, "file:");
	percent_encode(&uri, settings.data_dir, "");
	buf_puts(&uri, "/metadata.db?immutable=1");
	if (sqlite3_open_v2(uri.data, &connection, SQLITE_OPEN_READONLY | SQLITE_OPEN_URI, NULL) !=
	        SQLITE_OK ||
	    sqlite3_prepare_v2(connection, sql, -1, &statement, NULL) != SQLITE_OK)
		sqlite3_close(connection);
	buf_free(&uri);
	return statement;
}

static void
finish(sqlite3_stmt *statement)
{
	sqlite3 *connection = sqlite3_db_handle(statement);

	sqlite3_finalize(statement);
	sqlite3_close(connection);
}

bool
offline_has_log(void)
{
	return faccessat(node_dir(), "metadata.db-shm", F_OK, 0) == 0;
}

/* New indexes go to the log first, and then to the database. */
int64_t
offline_migration_bytes(void)
{
	sqlite3_stmt *row = query("PRAGMA user_version");
	bool is_old = row != NULL && sqlite3_step(row) == SQLITE_ROW &&
	    sqlite3_column_int(row, 0) < schema_newest_format(DB_METADATA);

	finish(row);
	return is_old ? db_file_size(DB_METADATA) + db_file_size(DB_KEY_VALUE) / 8 : 0;
}

void
offline_visit_oldest(bool (*visit)(void *arg, const struct key *key, int64_t written_ns), void *arg)
{
	sqlite3_stmt *row = query(
	    "SELECT key, written_ns FROM cache_artifacts WHERE on_disk AND in_s3 ="
	    " (SELECT json_extract(value, '$[0]') IS NOT NULL FROM facts WHERE name = 'buckets') ORDER BY accessed_at");
	struct key key;

	while (row != NULL && sqlite3_step(row) == SQLITE_ROW)
		if (key_parse(&key, db_text(row, 0)) &&
		    !visit(arg, &key, sqlite3_column_int64(row, 1)))
			break;
	finish(row);
}
