#include "store/upkeep/summary.h"

#include "base/thread.h"
#include "store/index/sessions.h"

enum result
summary_take(struct summary *summary)
{
	*summary = (struct summary){ .space = space_measure() };
	for (enum db_name name = 0; name < DB_COUNT; name++)
		summary->database_bytes[name] = db_file_size(name);

	thread_will_wait();
	struct db *db = db_read(DB_METADATA);
	summary->projects = projects_summarise(db);
	summary->largest_count = projects_find_largest(db, summary->largest, SUMMARY_PROJECTS);
	summary->multipart_sessions = sessions_count(db);
	summary->uploads = transfers_summarise(db, UPLOAD);
	summary->downloads = transfers_summarise(db, DOWNLOAD);
	return db_end(db);
}
