/* Keys, from a path on disk or in S3 and from a client's names: none leaves its project. */
#include "fuzz.h"

#include "store/disk/key.h"

static void
check_key(const struct key *key, const struct project *project)
{
	const char *rest = text_after(key->path, project->name);
	struct key again;

	assert(rest != NULL && *rest == '/' && key->path[0] != '.' && key->path[0] != '/');
	assert(strstr(key->path, "/../") == NULL && strstr(key->path, "//") == NULL);
	assert(key_name_is_valid(strrchr(key->path, '/') + 1) && text_is_printable(key->path));
	assert(text_equal(key_project(key).name, project->name));

	bool is_parsed = key_parse(&again, key->path);
	assert(is_parsed && again.id == key->id && text_equal(again.path, key->path));

	/* Or the orphan scan would not go into its folder. */
	*strrchr(again.path, '/') = '\0';
	assert(key_is_shard(again.path));
}

/* A line each: account, project, id, category, name. */
static void
check_names(char *lines)
{
	const char *names[5];
	struct project project;
	struct key key;

	for (size_t i = 0; i < COUNT(names); i++)
		names[i] = strsep(&lines, "\n");
	if (!project_make(&project, names[0], names[1]))
		return;
	if (key_for_id(&key, &project, "cas", names[2]))
		check_key(&key, &project);
	if (key_for_text(&key, &project, "tool", names[2]))
		check_key(&key, &project);
	if (key_for_module(&key, &project, names[3], names[2], names[4]))
		check_key(&key, &project);
}

int
LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	char *text = fuzz_text(data, size);
	struct key key;

	if (key_parse(&key, text)) {
		struct project project = key_project(&key);

		assert(text_equal(key.path, text));
		check_key(&key, &project);
	}
	check_names(text);
	free(text);
	return 0;
}
