#include "store/disk/tree.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/digest.h"
#include "base/file.h"
#include "base/text.h"
#include "log.h"
#include "metrics.h"
#include "node.h"
#include "settings/settings.h"
#include "store/disk/present.h"

static int root = -1;
static char *root_path;
static metric folder_bytes;

/* Of the folder that this process has claimed, and of the one that any claimed last. */
static metric claimed, *current;

static void
measure_folder(void)
{
	struct stat folder;

	if (fstatat(root, TREE_OWN, &folder, 0) == 0)
		folder_bytes = file_disk_bytes(&folder);
}

void
tree_open(void)
{
	if (dir_make(AT_FDCWD, settings.storage_dir, TREE_DIR_MODE) == -1 ||
	    (root_path = realpath(settings.storage_dir, NULL)) == NULL ||
	    (root = open(root_path, O_RDONLY | O_DIRECTORY | O_CLOEXEC)) == -1)
		log_fatal("cannot use STORAGE_DIR %s: %s", settings.storage_dir, strerror(errno));
	present_start();
	current = region_map("tree", sizeof(*current), 1, NULL);
	measure_folder();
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

static int64_t
identity_of(int fd)
{
	struct stat folder;

	return fstat(fd, &folder) == 0 ? file_identity(&folder) : -1;
}

bool
tree_is_claimed(int fd)
{
	return tree_is_current() && identity_of(fd) == claimed;
}

bool
tree_is_current(void)
{
	return claimed != 0 && claimed == *current;
}

bool
tree_is_at_path(void)
{
	struct stat folder;

	return stat(root_path, &folder) == 0 && file_identity(&folder) == claimed;
}

void
tree_claim(int fd)
{
	if (identity_of(fd) != identity_of(root))
		log_warning("%s was replaced; using the new folder", root_path);
	dup3(fd, root, O_CLOEXEC);
	claimed = identity_of(root);
	if (atomic_exchange(current, claimed) != claimed)
		present_void_all();

	/* Made now, since a clean needs its folder also when the disk is full. */
	dir_make(root, TREE_TRASH, TREE_DIR_MODE);
	measure_folder();
}

void
tree_disclaim(void)
{
	claimed = 0;
}

int64_t
tree_folder_bytes(void)
{
	return folder_bytes;
}

bool
tree_is_writable(void)
{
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
tree_make_parents(const char *path)
{
	char parent[KEY_MAX];

	text_copy(parent, sizeof(parent), path);
	return go_up(parent) ? dir_make(root, parent, TREE_DIR_MODE) : 0;
}

int
tree_move(const char *from, const char *to)
{
	int made = 0;

	if (renameat(root, from, root, to) == -1 &&
	    (errno != ENOENT || (made = tree_make_parents(to)) == -1 ||
	        renameat(root, from, root, to) == -1))
		return -1;
	present_void(digest_id(to));
	return made;
}

bool
tree_remove(const struct key *key)
{
	bool is_gone = unlinkat(root, key->path, 0) == 0 || errno == ENOENT;

	present_void(key->id);
	return is_gone;
}

bool
tree_sync_parents(const char *path)
{
	char parent[KEY_MAX];

	text_copy(parent, sizeof(parent), path);
	while (go_up(parent))
		if (!file_sync(root, parent) && errno != ENOENT)
			return false;
	return file_sync(root, ".");
}

int
tree_prune(const char *path)
{
	char parent[KEY_MAX];
	int count = 0;

	text_copy(parent, sizeof(parent), path);
	while (go_up(parent) && unlinkat(root, parent, AT_REMOVEDIR) == 0)
		count++;
	return count;
}
