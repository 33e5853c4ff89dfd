#include "store/disk/tree.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/file.h"
#include "base/text.h"
#include "log.h"
#include "metrics.h"
#include "settings/settings.h"

#define DEPTH_MAX 8

static int root = -1;
static char *root_path;

void
tree_open(void)
{
	if (dir_make(AT_FDCWD, settings.storage_dir, TREE_DIR_MODE) == -1 ||
	    (root_path = realpath(settings.storage_dir, NULL)) == NULL ||
	    (root = open(root_path, O_RDONLY | O_DIRECTORY | O_CLOEXEC)) == -1)
		log_fatal("cannot use STORAGE_DIR %s: %s", settings.storage_dir, strerror(errno));
}

int
tree_dir(void)
{
	return root;
}

const char *
tree_path(void)
{
	return root_path;
}

bool
tree_check(void)
{
	struct stat named, held;

	if (stat(root_path, &named) == -1 || fstat(root, &held) == -1)
		return false;
	if (named.st_dev != held.st_dev || named.st_ino != held.st_ino) {
		int fd = open(root_path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
		bool is_open = fd != -1 && dup3(fd, root, O_CLOEXEC) != -1;

		file_close(fd);
		if (!is_open)
			return false;
		log_warning("%s was replaced; using the new folder", root_path);
	}
	return faccessat(root, ".", W_OK | X_OK, 0) == 0 &&
	    (faccessat(root, TREE_TEMP "/.", W_OK | X_OK, 0) == 0 || errno == ENOENT);
}

enum result
tree_fault(const char *verb, const char *path)
{
	log_error("cannot %s %s/%s: %s", verb, root_path, path, strerror(errno));
	metrics_count(COUNT_ERROR_STORAGE);
	switch (errno) {
	case ENOSPC:
	case EDQUOT:
	case EFBIG:
		return R_FULL;
	case EMFILE:
	case ENFILE:
	case ENOMEM:
	case EROFS:
		return R_BUSY;
	default:
		return R_FAILED;
	}
}

enum result
tree_open_file(const struct key *key, int *fd, struct stat *file)
{
	const int flags = O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC;
	enum result result = R_MISSING;

	/* The kernel's access time would cost a write for each file. Only an owner may spare it. */
	*fd = openat(root, key->path, flags | O_NOATIME);
	if (*fd == -1 && errno == EPERM)
		*fd = openat(root, key->path, flags);
	if (*fd == -1)
		return errno == ENOENT || errno == ENOTDIR || errno == ELOOP
		    ? R_MISSING
		    : tree_fault("open", key->path);
	if (fstat(*fd, file) == -1)
		result = tree_fault("examine", key->path);
	else if (S_ISREG(file->st_mode))
		return R_DONE;
	file_close(*fd);
	*fd = -1;
	return result;
}

bool
tree_has_file(const struct key *key, struct stat *file)
{
	return fstatat(root, key->path, file, AT_SYMLINK_NOFOLLOW) == 0 && S_ISREG(file->st_mode);
}

/* Cuts the last component off; false if there was only one. */
static bool
go_up(char *path)
{
	char *slash = strrchr(path, '/');

	if (slash != NULL)
		*slash = '\0';
	return slash != NULL;
}

int
tree_move(const char *from, const char *to)
{
	char parent[KEY_MAX];

	text_copy(parent, sizeof(parent), to);
	int made = go_up(parent) ? dir_make(root, parent, TREE_DIR_MODE) : 0;
	return made != -1 && renameat(root, from, root, to) == 0 ? made : -1;
}

bool
tree_sync_parents(const char *path, int made)
{
	char parent[KEY_MAX];

	text_copy(parent, sizeof(parent), path);
	for (int level = 0; level <= made; level++)
		if (!file_sync(root, go_up(parent) ? parent : "."))
			return false;
	return true;
}

void
tree_prune(const char *path)
{
	char parent[KEY_MAX];

	text_copy(parent, sizeof(parent), path);
	while (go_up(parent) && unlinkat(root, parent, AT_REMOVEDIR) == 0)
		continue;
}

struct walk {
	tree_visitor *visit;
	void *arg;
	enum result *fault;
	struct buf path;
	bool is_cut;
};

static void walk_folder(
    struct walk *walk, int parent, const char *name, const char *after, int depth);

/* What has just gone is no fault. */
static void
skip_unreadable(struct walk *walk, const char *verb)
{
	if (errno != ENOENT && !text_equal(buf_text(&walk->path), "lost+found"))
		*walk->fault = tree_fault(verb, buf_text(&walk->path));
}

/* `after` is what is left of the starting point below this name, or NULL. */
static void
walk_name(struct walk *walk, int dir, const char *name, const char *after, int depth)
{
	struct stat file;
	struct key key;

	if (fstatat(dir, name, &file, AT_SYMLINK_NOFOLLOW) == -1)
		skip_unreadable(walk, "examine");
	else if (S_ISDIR(file.st_mode) && depth < DEPTH_MAX)
		walk_folder(walk, dir, name, after, depth + 1);
	else if (S_ISREG(file.st_mode) && key_parse(&key, walk->path.data) && !key_is_entry(&key))
		walk->is_cut = !walk->visit(walk->arg, key.path, &key);
}

static void
walk_folder(struct walk *walk, int parent, const char *name, const char *after, int depth)
{
	size_t length = walk->path.size, first = after != NULL ? strcspn(after, "/") : 0;
	struct dir_listing listing;

	if (!dir_open(&listing, parent, name)) {
		skip_unreadable(walk, "list");
		return;
	}
	if (listing.count == 0 && key_is_shard(buf_text(&walk->path)))
		walk->is_cut = !walk->visit(walk->arg, walk->path.data, NULL);

	for (size_t i = 0; i < listing.count && !walk->is_cut; i++) {
		const char *child = listing.names[i];
		int order = after != NULL ? strncmp(child, after, first) : 1;
		bool is_start = order == 0 && child[first] == '\0';

		if (order < 0 || (is_start && after[first] == '\0') ||
		    (depth == 1 && child[0] == '.'))
			continue;
		buf_printf(&walk->path, "%s%s", depth > 1 ? "/" : "", child);
		walk_name(walk, listing.fd, child, is_start ? after + first + 1 : NULL, depth);
		buf_truncate(&walk->path, length);
	}
	dir_close(&listing);
}

enum result
tree_walk(const char *after, tree_visitor *visit, void *arg, enum result *fault)
{
	struct walk walk = { visit, arg, fault };

	walk_folder(&walk, root, ".", after, 1);
	buf_free(&walk.path);
	return walk.is_cut ? R_CUT : *fault;
}
