#include "builds.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/digest.h"
#include "base/file.h"
#include "base/thread.h"
#include "log.h"
#include "node.h"
#include "settings/settings.h"

#define FOLDER "builds"
#define PROJECTS_KEPT 1000
#define FILE_MAX (128 * KiB)
#define WORD "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz-_"

struct list_file {
	char path[sizeof(FOLDER "/") + SHA256_HEX_LENGTH];
	int64_t changed_ns;
};

void
build_set_word(char word[BUILD_WORD_SIZE], const char *text)
{
	if (text == NULL || *text == '\0' || text[strspn(text, WORD)] != '\0' ||
	    !text_copy(word, BUILD_WORD_SIZE, text))
		text_copy(word, BUILD_WORD_SIZE, "unknown");
}

static void
set_count(json_object *record, const char *name, int64_t count)
{
	if (count >= 0)
		json_set_number(record, name, count);
}

static int64_t
get_count(json_object *record, const char *name)
{
	json_object *count = json_member(record, name, json_type_int);

	return count != NULL ? json_object_get_int64(count) : -1;
}

json_object *
build_to_json(const struct build *build)
{
	json_object *record = json_object_new_object();

	json_set_text(record, "project", build->project.name);
	json_set_text(record, "command", build->command);
	json_set_text(record, "outcome", build->outcome);
	set_count(record, "started_at_ms", build->started_at);
	set_count(record, "duration_ms", build->duration);
	set_count(record, "actions", build->actions);
	set_count(record, "cache_hits", build->cache_hits);
	return record;
}

static bool
from_json(struct build *build, json_object *record)
{
	build_set_word(build->command, json_member_text(record, "command"));
	build_set_word(build->outcome, json_member_text(record, "outcome"));
	build->started_at = get_count(record, "started_at_ms");
	build->duration = get_count(record, "duration_ms");
	build->actions = get_count(record, "actions");
	build->cache_hits = get_count(record, "cache_hits");
	return project_parse(&build->project, json_member_text(record, "project"));
}

struct build_phrases
build_phrases(const struct build *build)
{
	struct build_phrases say = { { "-" }, { "-" }, { "-" }, { "-" } };
	time_t started = build->started_at / SECONDS;
	struct tm utc;

	if (gmtime_r(&started, &utc) != NULL)
		strftime(say.started.text, sizeof(say.started.text), "%Y-%m-%d %H:%M:%S", &utc);
	if (build->duration >= 0)
		say.duration = phrase_duration(build->duration);
	if (build->actions >= 0)
		text_format(say.actions.text, sizeof(say.actions.text), "%" PRId64, build->actions);
	if (build->cache_hits >= 0)
		text_format(say.cache_hits.text, sizeof(say.cache_hits.text), "%" PRId64,
		    build->cache_hits);
	return say;
}

static struct list_file
file_of(const struct project *project)
{
	struct list_file file = { "" };

	text_format(file.path, sizeof(file.path), FOLDER "/%s",
	    sha256_hex(sha256_of(project->name, strlen(project->name))).text);
	return file;
}

static int
compare_changes(const void *a, const void *b)
{
	int64_t first = ((const struct list_file *)a)->changed_ns,
	        second = ((const struct list_file *)b)->changed_ns;

	return (first < second) - (first > second);
}

/* The last to change comes first. The caller frees the array. */
static struct list_file *
all_files(size_t *count)
{
	struct dir_listing listing;
	struct stat st;

	dir_open(&listing, node_dir(), FOLDER);

	struct list_file *files = xcalloc(listing.count + 1, sizeof(*files)), *next = files;
	for (size_t i = 0; i < listing.count; i++)
		if (listing.names[i][0] != '.' &&
		    text_format(next->path, sizeof(next->path), FOLDER "/%s", listing.names[i]) &&
		    fstatat(node_dir(), next->path, &st, 0) == 0)
			next++->changed_ns = file_mtime_ns(&st);
	dir_close(&listing);
	*count = (size_t)(next - files);
	qsort(files, *count, sizeof(*files), compare_changes);
	return files;
}

/* The builds of a file, in the order of their arrival from the last. A damaged file has none. */
static size_t
load(struct build *builds, size_t room, const struct list_file *file)
{
	struct buf text = { 0 };
	json_object *root = file_load(&text, node_dir(), file->path, FILE_MAX)
	    ? json_parse(buf_text(&text), text.size)
	    : NULL;
	json_object *list = json_member(root, "builds", json_type_array);
	size_t count = 0;

	for (size_t i = 0; i < json_length(list) && count < room; i++)
		count += from_json(&builds[count], json_object_array_get_idx(list, i));
	json_object_put(root);
	buf_free(&text);
	return count;
}

static void
make_room_for_a_file(void)
{
	size_t count;
	struct list_file *files = all_files(&count);

	for (size_t i = PROJECTS_KEPT - 1; i < count; i++)
		unlinkat(node_dir(), files[i].path, 0);
	free(files);
}

static bool
is_same(const struct build *a, const struct build *b)
{
	return a->started_at == b->started_at && a->duration == b->duration &&
	    text_equal(a->command, b->command);
}

static bool
add(const struct build *build)
{
	struct list_file file = file_of(&build->project);
	struct build *earlier = xcalloc(BUILDS_KEPT, sizeof(*earlier));
	size_t count = load(earlier, BUILDS_KEPT, &file);
	json_object *root = json_object_new_object();
	json_object *list = json_set(root, "builds", json_object_new_array());
	struct buf text = { 0 };

	if (count == 0)
		make_room_for_a_file();
	json_append(list, build_to_json(build));
	for (size_t i = 0; i < count && json_length(list) < BUILDS_KEPT; i++)
		if (!is_same(&earlier[i], build))
			json_append(list, build_to_json(&earlier[i]));
	json_finish(&text, root);
	free(earlier);

	bool is_written =
	    file_replace(node_dir(), FOLDER, file.path + strlen(FOLDER "/"), text.data);
	buf_free(&text);
	return is_written;
}

void
builds_add(const struct build *build)
{
	thread_will_wait();

	int lock = lock_take(FOLDER, LOCK_EXCLUSIVE);
	if (lock != -1 && !add(build))
		log_error("cannot list a build in %s: %s", settings.data_dir, strerror(errno));
	lock_release(lock);
}

bool
builds_forget(const struct project *project)
{
	thread_will_wait();

	int lock = lock_take(FOLDER, LOCK_EXCLUSIVE);
	bool is_gone = unlinkat(node_dir(), file_of(project).path, 0) == 0
	    ? file_sync(node_dir(), FOLDER)
	    : errno == ENOENT;
	if (!is_gone)
		log_error("cannot remove the builds of %s: %s", project->name, strerror(errno));
	lock_release(lock);
	return is_gone;
}

static int
compare_starts(const void *a, const void *b)
{
	int64_t first = ((const struct build *)a)->started_at,
	        second = ((const struct build *)b)->started_at;

	return (first < second) - (first > second);
}

size_t
builds_list(struct build *builds, size_t room, const struct project *project)
{
	struct build *found = xcalloc(room + BUILDS_KEPT, sizeof(*found));
	size_t count = 0, file_count = 1;
	struct list_file own = project != NULL ? file_of(project) : (struct list_file){ "" };
	struct list_file *files = project != NULL ? NULL : all_files(&file_count);

	for (size_t i = 0; i < file_count && i < room; i++) {
		count += load(found + count, BUILDS_KEPT, files != NULL ? &files[i] : &own);
		qsort(found, count, sizeof(*found), compare_starts);
		count = count < room ? count : room;
	}
	memcpy(builds, found, count * sizeof(*found));
	free(files);
	free(found);
	return count;
}
