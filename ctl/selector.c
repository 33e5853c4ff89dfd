#include "selector.h"

#include <assert.h>
#include <string.h>

#include "base/digest.h"
#include "base/text.h"
#include "ctl.h"
#include "settings/settings.h"
#include "store/upkeep/store.h"

enum naming { AS_GIVEN, HASHED, DIGEST, MODULE };

static const struct tool {
	const char *name, *folder; /* a NULL folder is CAS_DIRECTORY */
	enum naming naming;
} tools[] = {
	{ "bazel/ac", "actions", DIGEST },
	{ "bazel/asset", "assets", DIGEST },
	{ "bazel/cas", "blobs", DIGEST },
	{ "ccache", "ccache", HASHED },
	{ "files", "files", HASHED },
	{ "gradle", "gradle", AS_GIVEN },
	{ "maven", "maven", HASHED },
	{ "metro", "metro", HASHED },
	{ "module", "module", MODULE },
	{ "nx", "nx", HASHED },
	{ "sccache", "sccache", HASHED },
	{ "turbo", "turbo", HASHED },
	{ "xcode/cas", NULL, AS_GIVEN },
	{ "xcode/keyvalue", "keyvalue", HASHED },
};

#define TOOL_NAMES \
	"bazel, ccache, files, gradle, maven, metro, module, nx, sccache, turbo and xcode"

static const char *
folder_of(const struct tool *tool)
{
	return tool->folder ?: settings.cas_directory;
}

/* "bazel" stands for all of "bazel/...". */
static bool
is_named(const struct tool *tool, const char *name)
{
	const char *rest = name != NULL ? text_after(tool->name, name) : "";

	return rest != NULL && (*rest == '\0' || *rest == '/');
}

static void
add(struct selector *selector, const char *path)
{
	assert(selector->count < SELECTIONS_MAX);
	text_copy(selector->selections[selector->count++].path, KEY_MAX, path);
}

/* Bazel prints HASH/SIZE. ls prints the hash of a key whose name was not kept. */
static void
add_digest(struct selector *selector, const char *folder, const char *text)
{
	const char *slash = strchrnul(text, '/');
	struct sha256_hex hex;
	struct sha256 sum;
	struct key key;

	text_copy(hex.text, sizeof(hex.text), text);
	if (slash - text == 2 * SHA256_SIZE && sha256_parse(&sum, hex.text) &&
	    (*slash == '\0' || text_to_number(slash + 1, &(int64_t){ 0 })) &&
	    key_for_id(&key, &selector->project, folder, sha256_hex(sum).text))
		add(selector, key.path);
}

static void
add_hashed(struct selector *selector, const char *folder, const char *text)
{
	struct key key;

	if (key_for_text(&key, &selector->project, folder, text))
		add(selector, key.path);
}

/* The compilers' caches print a key that they split into folders when they store it. */
static void
add_split(struct selector *selector, const char *folder, const char *text)
{
	char path[KEY_MAX];

	if (strlen(text) < 4 || strchr(text, '/') != NULL)
		return;
	if (text_equal(folder, "ccache") &&
	    text_format(path, sizeof(path), "%.2s/%s", text, text + 2))
		add_hashed(selector, folder, path);
	if (text_equal(folder, "sccache") &&
	    text_format(path, sizeof(path), "%c/%c/%c/%s", text[0], text[1], text[2], text))
		add_hashed(selector, folder, path);
}

/* HASH, CATEGORY/HASH or CATEGORY/HASH/NAME. Without a name it is the hash's folder. */
static void
add_module(struct selector *selector, const char *text)
{
	char copy[KEY_MAX], *rest = copy;
	struct key key;

	if (!text_copy(copy, sizeof(copy), text))
		return;

	const char *category = strchr(text, '/') != NULL ? strsep(&rest, "/") : "builds";
	const char *hash = strsep(&rest, "/");
	if (!key_for_module(&key, &selector->project, category, hash, rest ?: "any"))
		return;
	if (rest == NULL)
		strrchr(key.path, '/')[1] = '\0';
	add(selector, key.path);
}

static void
add_key(struct selector *selector, const struct tool *tool, const char *text)
{
	const char *folder = folder_of(tool);
	struct key key;

	if (tool->naming == MODULE)
		add_module(selector, text);
	if (tool->naming == AS_GIVEN && key_for_id(&key, &selector->project, folder, text))
		add(selector, key.path);
	if (tool->naming == DIGEST || tool->naming == HASHED)
		add_digest(selector, folder, text);
	if (tool->naming == HASHED) {
		add_hashed(selector, folder, text);
		add_split(selector, folder, text);
	}
}

static void
add_folder(struct selector *selector, const struct tool *tool)
{
	char path[KEY_MAX];

	text_format(path, sizeof(path), "%s/%s%s", selector->project.name,
	    tool != NULL ? folder_of(tool) : "", tool != NULL ? "/" : "");
	add(selector, path);
}

static void
add_paths(struct selector *selector, const char *tool_name)
{
	if (tool_name == NULL && selector->key == NULL) {
		add_folder(selector, NULL);
		return;
	}
	for (const struct tool *tool = tools; tool < tools + COUNT(tools); tool++) {
		if (is_named(tool, tool_name) && selector->key != NULL)
			add_key(selector, tool, selector->key);
		else if (is_named(tool, tool_name))
			add_folder(selector, tool);
	}
	if (selector->count == 0)
		program_usage_error(
		    "\"%s\" cannot be a key of %s", selector->key, tool_name ?: "any tool");
}

static void
require_tool(const char *name)
{
	for (size_t i = 0; i < COUNT(tools); i++)
		if (is_named(&tools[i], name))
			return;
	program_usage_error("%s is not a tool: they are " TOOL_NAMES, name);
}

void
selector_start(struct selector *selector, char **args, const char *command)
{
	const char *tool = program_option(args, "--tool"),
	           *writer = program_option(args, "--writer");
	int64_t age = ctl_take_duration(args, "--since", "3650d");
	struct selection each = { .until_ns = INT64_MAX };

	*selector = (struct selector){ .key = program_option(args, "--key"),
		.has_tool = tool != NULL,
		.has_filter = writer != NULL || age > 0 };
	if (!project_parse(&selector->project, *args++))
		program_usage_error("%s takes ACCOUNT/PROJECT", command);
	if (selector->key == NULL && *args != NULL && text_after(*args, "--") == NULL)
		selector->key = *args++;
	ctl_expect_end(args);
	require_tool(tool);
	if (writer != NULL &&
	    (*writer == '\0' || !text_copy(each.writer, sizeof(each.writer), writer) ||
	        !text_is_printable(writer)))
		program_usage_error("--writer takes a name as ls shows it");
	if (age > 0)
		each.since_ns = max64(clock_wall() - age, 1) * NS_PER_MS;
	for (size_t i = 0; i < SELECTIONS_MAX; i++)
		selector->selections[i] = each;

	ctl_start();
	add_paths(selector, tool);
	ctl_open_store();
	ctl_require(store_check(false));
}

struct label
selector_label(const struct item *item)
{
	const char *path = item->key->path, *last = strrchr(path, '/') + 1;
	const char *folder = path + strlen(key_project(item->key).name) + 1;
	const char *name = item->provenance->name;
	struct label label;

	text_copy(label.tool, strcspn(folder, "/") + 1, folder);
	text_copy(label.key, sizeof(label.key), name[0] != '\0' ? name : last);

	/* CATEGORY/AB/CD/HASH/NAME loses its shards. */
	const char *category = text_after(folder, "module/");
	const char *shards = category != NULL ? strchr(category, '/') : NULL;
	if (shards != NULL && strlen(shards) > sizeof("/AB/CD"))
		text_format(label.key, sizeof(label.key), "%.*s%s", (int)(shards - category),
		    category, shards + strlen("/AB/CD"));
	for (const struct tool *tool = tools; tool < tools + COUNT(tools); tool++)
		if (text_equal(label.tool, folder_of(tool)))
			text_copy(label.tool, sizeof(label.tool), tool->name);
	return label;
}
