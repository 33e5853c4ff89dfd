/* --dir: working on the store of a larder-stack, with that stack's settings. */
#include "ctl.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/file.h"
#include "base/text.h"
#include "log.h"
#include "settings/settings.h"

#define DEFAULT_DIR "larder-data"

static bool
load_environment(struct buf *to, const char *dir)
{
	char path[PATH_MAX + 32];
	struct buf text = { 0 };
	int64_t pid;

	text_format(path, sizeof(path), "%s/run/pool.pid", dir);
	bool is_loaded = file_load(&text, AT_FDCWD, path, 32) &&
	    text_to_number(text_trim(text.data), &pid) &&
	    text_format(path, sizeof(path), "/proc/%" PRId64 "/environ", pid) &&
	    file_load(to, AT_FDCWD, path, 4 * MiB);
	buf_free(&text);
	return is_loaded;
}

/*
 * The settings that the stack has from its environment may be secret, so they are not on disk, and
 * are known only while its pool runs. Ours come first. A process with another DATA_DIR merely has
 * the id of a pool that has ended.
 */
static void
inherit_environment(const char *dir, const char *data_dir)
{
	struct buf all = { 0 };
	bool is_pool = false;
	size_t size = load_environment(&all, dir) ? all.size : 0;

	for (size_t at = 0; at < size; at += strlen(all.data + at) + 1)
		is_pool |= text_equal(text_after(all.data + at, "DATA_DIR="), data_dir);
	for (size_t at = 0; is_pool && at < size;) {
		char *value = all.data + at;

		at += strlen(value) + 1;

		const char *name = strsep(&value, "=");
		if (value != NULL)
			setenv(name, value, false);
	}
	buf_free(&all);
}

void
stack_use(const char *given)
{
	static char config[PATH_MAX + 32];
	char dir[PATH_MAX], path[PATH_MAX + 32], target[PATH_MAX];

	ctl_operator(); /* before the user and the environment change */
	if (realpath(given, dir) == NULL)
		log_fatal("cannot use --dir %s: %s", given, strerror(errno));

	/* What is in the folder names files to read, so it must not have root's rights. */
	text_format(path, sizeof(path), "%s/run", dir);
	program_become_owner_of(path);

	text_format(path, sizeof(path), "%s/run/stack.lock", dir);
	if (access(path, F_OK) == -1)
		log_fatal(errno == EACCES ? "%s belongs to another user; run as that user"
		                          : "%s is not the folder of a larder-stack",
		    dir);

	text_format(path, sizeof(path), "%s/storage", dir);
	setenv("STORAGE_DIR", path, true);
	text_format(path, sizeof(path), "%s/data", dir);
	setenv("DATA_DIR", path, true);
	inherit_environment(dir, path);

	/* A link to the stack's --config. */
	text_format(path, sizeof(path), "%s/run/settings", dir);
	ssize_t size = readlink(path, target, sizeof(target));
	if (size > 0)
		text_format(config, sizeof(config), "%.*s", (int)size, target);
	program_default_config(size > 0 ? config : "/dev/null");
}

void
stack_suggest(void)
{
	if (getenv("DATA_DIR") != NULL)
		return;
	if (settings_path() == NULL && access(settings.data_dir, F_OK) == -1 && errno == ENOENT)
		log_fatal("there are no settings, and no store in %s. For a cache that larder-stack"
		          " or deploy/quickstart runs, name its folder: --dir " DEFAULT_DIR,
		    settings.data_dir);
	if (access(DEFAULT_DIR "/run", F_OK) == 0)
		log_warning("using the store in %s. For the one in ./" DEFAULT_DIR
		            ", add --dir " DEFAULT_DIR,
		    settings.data_dir);
}
