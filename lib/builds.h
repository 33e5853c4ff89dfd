/*
 * The recent builds of each project, as their tool reported them. Each project has a small JSON
 * file in DATA_DIR/builds, named for the SHA-256 of its name. Both the builds in a file and the
 * number of files are bounded: the oldest make way.
 */
#ifndef LARDER_BUILDS_H
#define LARDER_BUILDS_H

#include "base/json.h"
#include "base/text.h"
#include "store/disk/key.h"

#define BUILDS_KEPT 50
#define BUILD_WORD_SIZE 48

/* A number is -1 where the tool did not say. */
struct build {
	struct project project;
	int64_t started_at, duration, actions, cache_hits;
	char command[BUILD_WORD_SIZE], outcome[BUILD_WORD_SIZE];
};

/* Copies a command or an outcome: letters, '-' and '_'. Anything else becomes "unknown". */
void build_set_word(char word[BUILD_WORD_SIZE], const char *text);

json_object *build_to_json(const struct build *build);

/* For people, with "-" for what is not known. */
struct build_phrases {
	struct phrase started, duration, actions, cache_hits;
};

struct build_phrases build_phrases(const struct build *build);

/* A build that is reported again is listed once. A fault is logged. */
void builds_add(const struct build *build);
bool builds_forget(const struct project *project);

/* Fills in up to `room`, newest first, and counts them. A NULL project asks for all. */
size_t builds_list(struct build *builds, size_t room, const struct project *project);

#endif
