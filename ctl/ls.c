/* larderctl ls: what a project holds, on this node and in S3, and who wrote it. */
#include "ctl.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/json.h"
#include "base/text.h"
#include "log.h"
#include "selector.h"

#define ROW "%-19s  %9s  %-7s  %-14s  %-*s  %s\n"
#define WRITER_WIDTH_MAX 60

struct line {
	int64_t written_at, size;
	bool is_here, is_in_s3;
	char *tool, *key, *writer, *path;
};

struct lines {
	struct line *at;
	size_t count, room;
	int writer_width;
};

static void
add_line(void *arg, const struct item *item)
{
	struct label label = selector_label(item);
	const char *writer = item->provenance->writer;
	struct lines *lines = arg;

	if (lines->count == lines->room)
		lines->at =
		    xrealloc(lines->at, (lines->room = 2 * lines->room + 64) * sizeof(*lines->at));
	lines->at[lines->count++] = (struct line){ item->provenance->created_ns / NS_PER_MS,
		item->size, item->is_here, item->is_in_s3, xstrdup(label.tool), xstrdup(label.key),
		xstrdup(writer), xstrdup(item->key->path) };
	lines->writer_width =
	    (int)max64(lines->writer_width, min64((int64_t)strlen(writer), WRITER_WIDTH_MAX));
}

static bool
show_progress(int64_t items, int64_t bytes)
{
	static int64_t total;

	ctl_progress("looked at %" PRId64 " keys", total += items);
	return true;
}

static int
newest_first(const void *a, const void *b)
{
	const struct line *first = a, *second = b;

	return (first->written_at < second->written_at) - (first->written_at > second->written_at)
	    ?: strcmp(first->path, second->path);
}

static void
print_text(const struct line *line, int writer_width)
{
	time_t time = line->written_at / SECONDS;
	char when[32] = "-";
	struct tm utc;

	if (line->written_at > 0 && gmtime_r(&time, &utc) != NULL)
		strftime(when, sizeof(when), "%Y-%m-%d %H:%M:%S", &utc);
	printf(ROW, when, phrase_size(line->size).text,
	    !line->is_here       ? "s3"
	        : line->is_in_s3 ? "disk+s3"
	                         : "disk",
	    line->tool, writer_width, line->writer[0] != '\0' ? line->writer : "-", line->key);
}

static void
print_json(const struct line *line, bool is_first)
{
	json_object *object = xcheck(json_object_new_object());
	struct buf text = { 0 };

	json_set_text(object, "tool", line->tool);
	json_set_text(object, "key", line->key);
	json_set_number(object, "size", line->size);
	if (line->writer[0] != '\0')
		json_set_text(object, "writer", line->writer);
	if (line->written_at > 0)
		json_set_number(object, "written_at", line->written_at / SECONDS);
	json_set(object, "on_disk", json_object_new_boolean(line->is_here));
	json_set(object, "in_s3", json_object_new_boolean(line->is_in_s3));
	json_set_text(object, "path", line->path);
	json_finish(&text, object);
	printf("%s\n%s", is_first ? "" : ",", text.data);
	buf_free(&text);
}

/* What was found is printed even if S3 fails. */
size_t
ls_print(const struct selector *selector, bool is_json)
{
	struct lines lines = { .writer_width = (int)strlen("WRITER") };
	enum result result = R_DONE;

	for (size_t i = 0; i < selector->count; i++) {
		result = result
		    ?: sweep_list_bucket(&selector->selections[i], add_line, &lines, show_progress);
		result = sweep_list_node(&selector->selections[i], add_line, &lines, show_progress)
		    ?: result;
	}
	ctl_progress_end();
	if (lines.count > 0)
		qsort(lines.at, lines.count, sizeof(*lines.at), newest_first);

	if (is_json)
		fputs("[", stdout);
	else if (lines.count > 0)
		printf(ROW, "WRITTEN (UTC)", "SIZE", "WHERE", "TOOL", lines.writer_width, "WRITER",
		    "KEY");
	for (struct line *line = lines.at; line < lines.at + lines.count; line++) {
		if (is_json)
			print_json(line, line == lines.at);
		else
			print_text(line, lines.writer_width);
		free(line->tool);
		free(line->key);
		free(line->writer);
		free(line->path);
	}
	if (is_json)
		puts("]");
	free(lines.at);
	if (result != R_DONE)
		log_fatal("this list is not complete");
	return lines.count;
}

int
ls_command(char **args)
{
	static struct selector selector;
	bool is_json = program_flag(args, "--json");

	selector_start(&selector, args, "ls");
	if (ls_print(&selector, is_json) == 0 && !is_json)
		fprintf(stderr, "Nothing in %s matches.\n", selector.project.name);
	return EXIT_SUCCESS;
}
