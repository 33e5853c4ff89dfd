#include "store/disk/key.h"

#include <string.h>

#include "base/digest.h"
#include "base/text.h"
#include "settings/settings.h"

#define MODULE_FOLDER "module"
#define ENTRY_FOLDER "keyvalue"
#define COMPONENTS_MAX 8

struct components {
	char text[KEY_MAX];
	char *at[COMPONENTS_MAX];
	size_t count;
};

bool
key_name_is_valid(const char *name)
{
	size_t length = name != NULL ? strcspn(name, "/\\") : 0;

	return length > 0 && length <= KEY_NAME_MAX && name[length] == '\0' &&
	    !text_equal(name, ".") && !text_equal(name, "..") && text_is_printable(name);
}

/* Joins components with slashes. `parts` ends in NULL. */
static bool
join(char *to, size_t room, const char *const *parts)
{
	for (size_t at = 0; *parts != NULL; parts++) {
		size_t length = strlen(*parts);

		if (at + length >= room)
			return false;
		memcpy(to + at, *parts, length);
		at += length;
		to[at++] = parts[1] != NULL ? '/' : '\0';
	}
	return true;
}

bool
project_make(struct project *project, const char *account, const char *handle)
{
	/* Dot names at the top of the tree are the store's own. */
	if (!key_name_is_valid(account) || !key_name_is_valid(handle) || account[0] == '.' ||
	    strlen(account) > HANDLE_MAX || strlen(handle) > HANDLE_MAX)
		return false;
	join(project->name, sizeof(project->name), (const char *[]){ account, handle, NULL });
	text_lower(project->name);
	return true;
}

static bool
split(struct components *parts, const char *path)
{
	char *rest = parts->text;

	parts->count = 0;
	if (path == NULL || !text_copy(parts->text, sizeof(parts->text), path))
		return false;
	while (rest != NULL && parts->count < COMPONENTS_MAX)
		parts->at[parts->count++] = strsep(&rest, "/");
	return rest == NULL;
}

bool
project_parse(struct project *project, const char *name)
{
	struct components parts;

	return split(&parts, name) && parts.count == 2 &&
	    project_make(project, parts.at[0], parts.at[1]);
}

/* "AB/CD", with '_' for what a short id lacks, for half a character, and for "..". */
static void
shard(char to[sizeof("AB/CD")], const char *id)
{
	memcpy(to, "__/__", sizeof("AB/CD"));
	for (size_t i = 0; i < 4 && id[i] != '\0'; i++)
		if ((unsigned char)id[i] < 0x80)
			to[i + i / 2] = id[i];
	for (char *pair = to; pair < to + 4; pair += 3)
		if (pair[0] == '.' && pair[1] == '.')
			pair[0] = pair[1] = '_';
}

static bool
finish(struct key *key, const char *const *parts)
{
	if (!join(key->path, sizeof(key->path), parts))
		return false;
	key->id = digest_id(key->path);
	return true;
}

bool
key_for_id(struct key *key, const struct project *project, const char *folder, const char *id)
{
	char shards[sizeof("AB/CD")];

	if (!key_name_is_valid(folder) || !key_name_is_valid(id))
		return false;
	shard(shards, id);
	return finish(key, (const char *[]){ project->name, folder, shards, id, NULL });
}

bool
key_for_cas(struct key *key, const struct project *project, const char *id)
{
	return key_for_id(key, project, settings.cas_directory, id);
}

bool
key_for_module(struct key *key, const struct project *project, const char *category,
    const char *hash, const char *name)
{
	char shards[sizeof("AB/CD")];

	if (!key_name_is_valid(category) || !key_name_is_valid(hash) || !key_name_is_valid(name))
		return false;
	shard(shards, hash);
	return finish(key,
	    (const char *[]){ project->name, MODULE_FOLDER, category, shards, hash, name, NULL });
}

bool
key_for_text(struct key *key, const struct project *project, const char *folder, const char *text)
{
	if (text == NULL || *text == '\0' || !text_is_printable(text))
		return false;

	struct sha256_hex id = sha256_hex(sha256_of(text, strlen(text)));
	return key_for_id(key, project, folder, id.text);
}

bool
key_for_entry(struct key *key, const struct project *project, const char *id)
{
	return key_name_is_valid(id) && key_for_text(key, project, ENTRY_FOLDER, id);
}

bool
key_parse(struct key *key, const char *path)
{
	struct components parts;
	struct project project;
	char **at = parts.at;

	if (!split(&parts, path) || parts.count < 6 || !project_make(&project, at[0], at[1]))
		return false;
	return (parts.count == 8 ? key_for_module(key, &project, at[3], at[6], at[7])
	                         : key_for_id(key, &project, at[2], at[5])) &&
	    text_equal(key->path, path);
}

bool
key_is_shard(const char *path)
{
	struct components parts;
	struct project project;

	if (!split(&parts, path) || parts.count < 4 ||
	    !project_make(&project, parts.at[0], parts.at[1]) || !text_after(path, project.name))
		return false;

	bool is_module = text_equal(parts.at[2], MODULE_FOLDER);
	size_t first = is_module ? 4 : 3;
	for (size_t i = first; i < first + 2 && i < parts.count; i++)
		if (strlen(parts.at[i]) != 2)
			return false;
	return parts.count > first && parts.count <= (is_module ? 7 : 5);
}

/* The path from its folder on. */
static const char *
after_project(const struct key *key)
{
	return strchr(strchr(key->path, '/') + 1, '/') + 1;
}

struct project
key_project(const struct key *key)
{
	struct project project;

	text_copy(project.name, (size_t)(after_project(key) - key->path), key->path);
	return project;
}

static bool
is_in_folder(const struct key *key, const char *folder)
{
	const char *rest = text_after(after_project(key), folder);

	return rest != NULL && *rest == '/';
}

bool
key_is_cas(const struct key *key)
{
	return is_in_folder(key, settings.cas_directory);
}

bool
key_is_entry(const struct key *key)
{
	return is_in_folder(key, ENTRY_FOLDER);
}
