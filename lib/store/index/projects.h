/*
 * The table of projects, which each database has. A clean starts a new generation, which voids the
 * project's rows at once; they are deleted later.
 */
#ifndef LARDER_PROJECTS_H
#define LARDER_PROJECTS_H

#include "store/disk/key.h"
#include "store/index/db.h"

/* A clean whose void rows and objects are not all removed yet. */
struct cleaning {
	int64_t id, generation;
	struct project project;
};

struct project_summary {
	struct project project;
	int64_t artifacts, disk_bytes;
};

struct projects_summary {
	int64_t count, artifacts, artifact_bytes, cleans_pending;
};

void projects_start_generation(struct db *db, enum db_name name, const struct project *project);

/* Moves on to the next one after `cleaning->id`, which starts at 0. R_MISSING after the last. */
enum result projects_next_cleaning(enum db_name name, struct cleaning *cleaning);
enum result projects_end_cleaning(enum db_name name, const struct cleaning *cleaning);

/* Deletes some of the void rows, and counts them. */
enum result projects_delete_void_rows(
    enum db_name name, const struct cleaning *cleaning, int64_t *count);

int64_t projects_generation(struct db *db, const struct project *project);
int64_t projects_disk_bytes(const struct project *project);

/* Moves on to the next project that has files. Start with an empty name. */
bool projects_next(struct project *project);

struct projects_summary projects_summarise(struct db *db);
size_t projects_find_largest(struct db *db, struct project_summary *largest, size_t room);
struct project_summary projects_find(struct db *db, const struct project *project);

/*
 * Reads up to `rows` rows with an id above `*after`, and calls `add` for those that have a file.
 * `*after` is INT64_MAX at the end.
 */
void projects_list_files(struct db *db, int64_t *after, int64_t rows,
    void (*add)(void *arg, const char *path, int64_t disk_bytes), void *arg);

#endif
