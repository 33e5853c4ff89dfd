#include "settings/snapshot.h"

#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/digest.h"
#include "base/file.h"
#include "base/text.h"
#include "settings/envfile.h"
#include "settings/table.h"

/* A pipe cannot be read twice, so it counts as empty, as a file that cannot be read does. */
static void
load(struct buf *text, const char *path)
{
	struct stat file;

	if (path != NULL && stat(path, &file) == 0 && S_ISREG(file.st_mode))
		file_load(text, AT_FDCWD, path, 4 * MiB);
	buf_puts(text, "");
}

static int64_t
hash_file(const char *path)
{
	struct buf text = { 0 };

	load(&text, path);
	int64_t hash = digest_id(sha256_hex(sha256_of(text.data, text.size)).text);
	buf_free(&text);
	return hash;
}

/* By name, so that comments and the order of lines do not count. */
static json_object *
hash_values(const char *path)
{
	json_object *hashes = xcheck(json_object_new_object());
	struct envfile file = { 0 };
	struct buf text = { 0 };

	load(&text, path);
	if (!envfile_parse(&file, text.data, text.size))
		json_set_number(hashes, "a malformed line", 1);
	for (size_t i = 0; i < file.count; i++)
		json_set_number(hashes, file.entries[i].name, digest_id(file.entries[i].value));
	envfile_free(&file);
	buf_free(&text);
	return hashes;
}

/* Links are not followed, since a new version of a file may come as a new link. */
static const char *
set_path(json_object *object, const char *path)
{
	char *here = path[0] != '/' ? getcwd(NULL, 0) : NULL;
	struct buf full = { 0 };

	buf_printf(&full, "%s%s%s", here ?: "", here != NULL ? "/" : "", path);
	json_set_text(object, "path", full.data);
	buf_free(&full);
	free(here);
	return snapshot_path(object);
}

json_object *
snapshot_take(void)
{
	json_object *snapshot = xcheck(json_object_new_object());
	json_object *files = json_set(snapshot, "files", json_object_new_object());

	json_set(snapshot, "values",
	    hash_values(set_path(snapshot, settings_path() ?: SETTINGS_INSTALLED)));
	for (const struct setting *row = setting_table; row < setting_table + setting_count;
	     row++) {
		if (setting_file(row) != NULL) {
			json_object *file = json_set(files, row->name, json_object_new_object());

			json_set_number(file, "hash", hash_file(set_path(file, setting_file(row))));
		}
	}
	return snapshot;
}

const char *
snapshot_path(json_object *snapshot)
{
	return json_member_text(snapshot, "path");
}

static int64_t
hash_in(json_object *object, const char *name)
{
	return json_object_get_int64(json_member(object, name, json_type_int));
}

static void
add_name(struct buf *names, const char *name)
{
	buf_printf(names, "%s%s", names->size > 0 ? ", " : "", name);
}

void
snapshot_compare(json_object *snapshot, struct buf *names)
{
	json_object *then = json_member(snapshot, "values", json_type_object),
	            *files = json_member(snapshot, "files", json_type_object);
	struct json_object_iter each;

	if (then == NULL || files == NULL)
		return;

	json_object *now = hash_values(snapshot_path(snapshot));
	json_object_object_foreachC(now, each)
	{
		if (hash_in(now, each.key) != hash_in(then, each.key))
			add_name(names, each.key);
	}
	json_object_object_foreachC(then, each)
	{
		if (hash_in(now, each.key) == 0)
			add_name(names, each.key);
	}
	json_object_object_foreachC(files, each)
	{
		if (hash_file(snapshot_path(each.val)) != hash_in(each.val, "hash"))
			add_name(names, each.key);
	}
	json_object_put(now);
}
