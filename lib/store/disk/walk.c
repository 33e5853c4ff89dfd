#include "store/disk/walk.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "base/file.h"
#include "base/text.h"
#include "store/disk/tree.h"

#define DEPTH_MAX 8

static void walk_folder(struct walk *walk, struct buf *path, int parent, const char *name,
    const char *after, int depth);

/* What has just gone is no fault. */
static void
skip_unreadable(struct walk *walk, const struct buf *path, const char *verb)
{
	if (errno != ENOENT && !text_equal(buf_text(path), "lost+found"))
		walk->fault = tree_fault(verb, buf_text(path));
}

/* `after` is what is left of the starting point below this name, or NULL. */
static void
walk_name(
    struct walk *walk, struct buf *path, int dir, const char *name, const char *after, int depth)
{
	struct stat file;
	struct key key;

	if (fstatat(dir, name, &file, AT_SYMLINK_NOFOLLOW) == -1)
		skip_unreadable(walk, path, "examine");
	else if (S_ISDIR(file.st_mode) && depth < DEPTH_MAX)
		walk_folder(walk, path, dir, name, after, depth + 1);
	else if (S_ISREG(file.st_mode) && key_parse(&key, path->data) && !key_is_entry(&key))
		walk->is_cut = !walk->visit(walk->arg, key.path, &key);
}

static void
walk_folder(
    struct walk *walk, struct buf *path, int parent, const char *name, const char *after, int depth)
{
	size_t length = path->size, first = after != NULL ? strcspn(after, "/") : 0;
	struct dir_listing listing;

	if (!dir_open(&listing, parent, name)) {
		skip_unreadable(walk, path, "list");
		return;
	}
	walk->folders += depth > 1 && !text_equal(name, "lost+found");
	if (listing.count == 0 && key_is_shard(buf_text(path)))
		walk->is_cut = !walk->visit(walk->arg, path->data, NULL);

	for (size_t i = 0; i < listing.count && !walk->is_cut; i++) {
		const char *child = listing.names[i];
		int order = after != NULL ? strncmp(child, after, first) : 1;
		bool is_start = order == 0 && child[first] == '\0';

		if (order < 0 || (is_start && after[first] == '\0') ||
		    (depth == 1 && child[0] == '.'))
			continue;
		buf_printf(path, "%s%s", depth > 1 ? "/" : "", child);
		walk_name(
		    walk, path, listing.fd, child, is_start ? after + first + 1 : NULL, depth);
		buf_truncate(path, length);
	}
	dir_close(&listing);
}

void
walk_artifacts(struct walk *walk, int root, const char *after)
{
	struct buf path = { 0 };

	walk_folder(walk, &path, root, ".", after, 1);
	buf_free(&path);
}

void
walk_under(struct walk *walk, const char *folder)
{
	struct buf path = { 0 };
	int depth = 1;

	for (const char *at = folder; *at != '\0'; at++)
		depth += *at == '/';
	buf_add(&path, folder, strlen(folder) - (depth > 1));
	walk_folder(walk, &path, tree_dir(), depth > 1 ? folder : ".", NULL, depth);
	buf_free(&path);
}

static bool
stop_at_artifact(void *arg, const char *path, const struct key *key)
{
	return key == NULL;
}

enum result
walk_find_any(int root)
{
	struct walk walk = { stop_at_artifact };

	walk_artifacts(&walk, root, NULL);
	return walk.is_cut ? R_DONE : (walk.fault ?: R_MISSING);
}

/* Returns the errno of the last thing that could not be removed, or 0. */
static int
remove_within(struct emptying *emptying, int parent, const char *name)
{
	struct dir_listing listing;
	int error = dir_open(&listing, parent, name) || errno == ENOENT ? 0 : errno;

	for (size_t i = 0;
	     i < listing.count && emptying->files + emptying->folders < emptying->limit; i++) {
		if (unlinkat(listing.fd, listing.names[i], 0) == 0) {
			emptying->files++;
		} else if (errno == EISDIR) {
			error = remove_within(emptying, listing.fd, listing.names[i]) ?: error;
			emptying->folders +=
			    unlinkat(listing.fd, listing.names[i], AT_REMOVEDIR) == 0;
		} else if (errno != ENOENT) {
			error = errno;
		}
	}
	dir_close(&listing);
	return error;
}

void
walk_remove(struct emptying *emptying, const char *path)
{
	if ((errno = remove_within(emptying, tree_dir(), path)) != 0)
		tree_fault("empty", path);
}
