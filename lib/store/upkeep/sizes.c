#include "store/upkeep/sizes.h"

#include <string.h>

#include "base/json.h"
#include "base/text.h"
#include "node.h"
#include "store/index/projects.h"

#define NOTE "sizes"

/* Few enough for a request to read, and for the log to be restarted between steps. */
#define ROWS_PER_STEP 10000

/* `sizes` has the bytes for each "ACCOUNT/PROJECT/FOLDER". */
static void
add_file(void *sizes, const char *path, int64_t bytes)
{
	char folder[KEY_MAX];
	const char *end = path;

	for (int slashes = 0; slashes < 3 && *end != '\0'; slashes++)
		end = strchrnul(end + 1, '/');
	text_copy(folder, (size_t)min64(end - path + 1, sizeof(folder)), path);
	if (!json_object_int_inc(json_object_object_get(sizes, folder), bytes))
		json_set_number(sizes, folder, bytes);
}

static enum result
count_step(json_object *sizes, int64_t *after)
{
	struct db *db = db_read(DB_METADATA);

	projects_list_files(db, after, ROWS_PER_STEP, add_file, sizes);
	return db_end(db);
}

enum result
sizes_count(progress_fn *go_on)
{
	json_object *sizes = json_object_new_object();
	enum result result = R_DONE;
	struct buf text = { 0 };

	for (int64_t after = -1; after != INT64_MAX && result == R_DONE;)
		result = go_on(0, 0) ? count_step(sizes, &after) : R_CUT;
	json_finish(&text, sizes);
	if (result == R_DONE)
		note_write(NOTE, text.data);
	buf_free(&text);
	return result;
}

/* NULL if the index is too large to count in one step. */
static json_object *
count_now(void)
{
	json_object *sizes = json_object_new_object();
	int64_t after = -1;

	if (count_step(sizes, &after) == R_DONE && after == INT64_MAX)
		return sizes;
	json_object_put(sizes);
	return NULL;
}

/* NULL if there is no count. */
static json_object *
load(int64_t *counted_at)
{
	struct buf text = { 0 };

	*counted_at = note_read(NOTE, &text);

	json_object *sizes = json_parse(text.data, text.size);
	buf_free(&text);
	return sizes;
}

int64_t
sizes_list(const struct project *project, void (*add)(void *arg, const char *folder, int64_t bytes),
    void *arg)
{
	int64_t counted_at = SIZES_EXACT;
	json_object *sizes = count_now() ?: load(&counted_at);
	json_object_iter each;

	if (sizes == NULL)
		return SIZES_UNKNOWN;
	json_object_object_foreachC(sizes, each)
	{
		const char *slash = strrchr(each.key, '/');

		if (slash != NULL &&
		    (project == NULL || text_after(each.key, project->name) == slash))
			add(arg, slash + 1, json_object_get_int64(each.val));
	}
	json_object_put(sizes);
	return counted_at;
}
