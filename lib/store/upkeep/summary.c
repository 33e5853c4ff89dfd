#include "store/upkeep/summary.h"

#include "base/text.h"
#include "base/thread.h"

enum result
summary_take(struct summary *summary)
{
	*summary = (struct summary){ .space = space_measure() };
	for (enum db_name name = 0; name < DB_COUNT; name++)
		summary->database_bytes[name] = db_file_size(name);

	thread_will_wait();
	struct db *db = db_read(DB_METADATA);
	summary->artifacts = db_number(db, "SELECT sum(artifacts) FROM projects");
	summary->artifact_bytes = db_number(db, "SELECT sum(disk_bytes) FROM projects");
	summary->projects = db_number(db, "SELECT count(*) FROM projects WHERE artifacts > 0");
	summary->cleans_pending =
	    db_number(db, "SELECT count(*) FROM projects WHERE generation > swept_generation");
	summary->multipart_sessions = db_number(db, "SELECT count(*) FROM multipart_sessions");
	summary->pushes = queue_summarise(db, PUSH);
	summary->pulls = queue_summarise(db, PULL);

	sqlite3_stmt *row = db_query(db,
	    "SELECT name, artifacts, disk_bytes FROM projects WHERE artifacts > 0"
	    " ORDER BY disk_bytes DESC, name LIMIT ?1",
	    INT(SUMMARY_PROJECTS));
	while (db_row(db, row)) {
		struct project_summary *next = &summary->largest[summary->largest_count++];

		text_copy(next->project.name, sizeof(next->project.name), db_text(row, 0));
		next->artifacts = sqlite3_column_int64(row, 1);
		next->disk_bytes = sqlite3_column_int64(row, 2);
	}
	return db_end(db);
}
