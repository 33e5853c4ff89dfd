#include "store/disk/temp.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <unistd.h>

#include "base/digest.h"
#include "base/file.h"
#include "base/text.h"
#include "metrics.h"
#include "node.h"
#include "settings/settings.h"
#include "store/disk/tree.h"

#define OWNERS_MAX 256

static struct owners {
	metric count; /* that have ever been in use */
	metric bytes[OWNERS_MAX], files[OWNERS_MAX];
} * owners;

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static _Atomic int self = -1;
static int own_lock = -1;

void
temp_start(void)
{
	owners = region_map("temp", sizeof(*owners), 1, NULL);
}

void
temp_stop(void)
{
	lock_release(own_lock);
	self = own_lock = -1;
}

static int
lock_owner(int64_t owner)
{
	char name[32];

	text_format(name, sizeof(name), "owner %" PRId64, owner);
	return lock_take(name, LOCK_IF_FREE);
}

/* Names are OWNER.RANDOM.tmp; -1 for any other. */
static int64_t
owner_of(const char *name)
{
	int64_t owner, random;
	const char *rest = text_scan_number(name, &owner);

	if (rest == NULL || *rest != '.' ||
	    !text_equal(text_scan_number(rest + 1, &random), ".tmp"))
		return -1;
	return owner < OWNERS_MAX ? owner : -1;
}

/* With that owner's lock held. */
static int64_t
clear_owner(int64_t owner)
{
	struct dir_listing listing;
	int64_t removed = 0;

	dir_open(&listing, tree_dir(), TREE_TEMP);
	for (size_t i = 0; i < listing.count; i++)
		if (owner_of(listing.names[i]) == owner)
			removed += unlinkat(listing.fd, listing.names[i], 0) == 0;
	dir_close(&listing);
	owners->bytes[owner] = owners->files[owner] = 0;
	return removed;
}

static bool
become_owner(void)
{
	pthread_mutex_lock(&mutex);
	for (int owner = 0; owner < OWNERS_MAX && self == -1; owner++) {
		if ((own_lock = lock_owner(owner)) != -1) {
			clear_owner(owner);
			for (int64_t count = 0; count <= owner &&
			     !atomic_compare_exchange_weak(&owners->count, &count, owner + 1);)
				continue;
			self = owner;
		} else if (errno != EAGAIN && errno != EACCES) {
			break;
		}
	}
	pthread_mutex_unlock(&mutex);
	return self != -1;
}

enum result
temp_borrow(struct temp *temp, int fd)
{
	*temp = (struct temp){ .fd = fd, .start = fd != -1 ? lseek(fd, 0, SEEK_CUR) : 0 };
	return self != -1 || become_owner() ? R_DONE
	                                    : tree_fault("lock an owner's number for", TREE_TEMP);
}

static bool
make_name(struct temp *temp, const char *link_to)
{
	if (link_to != NULL)
		return linkat(tree_dir(), link_to, tree_dir(), temp->path, 0) == 0;
	temp->fd = openat(tree_dir(), temp->path, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0640);
	return temp->fd != -1;
}

enum result
temp_link(struct temp *temp, int fd, const char *path)
{
	enum result result = temp_borrow(temp, fd);

	if (result != R_DONE)
		return result;
	text_format(
	    temp->path, sizeof(temp->path), TREE_TEMP "/%d.%" PRId64 ".tmp", self, random_id());
	if (make_name(temp, path) ||
	    (errno == ENOENT && dir_make(tree_dir(), TREE_TEMP, TREE_DIR_MODE) != -1 &&
	        make_name(temp, path)))
		return R_DONE;
	temp->path[0] = '\0';
	return tree_fault("create a file in", TREE_TEMP);
}

enum result
temp_create(struct temp *temp)
{
	return temp_link(temp, -1, NULL);
}

void
temp_count(struct temp *temp, int64_t bytes)
{
	if (bytes == temp->counted)
		return;
	metric_add(&owners->bytes[self], bytes - temp->counted);
	metric_add(&owners->files[self], (bytes > 0) - (temp->counted > 0));
	temp->counted = bytes;
}

bool
temp_append(struct temp *temp, const void *data, size_t size)
{
	if (file_write(temp->fd, data, size)) {
		temp->size += (int64_t)size;
		return true;
	}

	int cause = errno;
	lseek(temp->fd, temp->start + temp->size, SEEK_SET);
	errno = cause;
	return false;
}

enum result
temp_close(struct temp *temp)
{
	int fd = temp->fd;

	temp->fd = -1;
	return close(fd) == 0 ? R_DONE : tree_fault("close", temp->path);
}

int
temp_move(struct temp *temp, const char *to)
{
	int made = tree_move(temp->path, to);

	if (made != -1)
		temp->path[0] = '\0';
	return made;
}

void
temp_free(struct temp *temp)
{
	if (temp->path[0] != '\0' && unlinkat(tree_dir(), temp->path, 0) == -1 && errno != ENOENT)
		tree_fault("remove", temp->path);
	file_close(temp->fd);
	temp_count(temp, 0);
	*temp = (struct temp){ .fd = -1 };
}

struct temp_usage
temp_usage(void)
{
	struct temp_usage usage = { 0 };

	for (int64_t owner = owners->count - 1; owner >= 0; owner--) {
		usage.bytes += owners->bytes[owner];
		usage.files += owners->files[owner];
	}
	return usage;
}

int64_t
temp_sweep(void)
{
	int64_t removed = 0, old_ns = (clock_wall() - settings.orphan_safety_window) * 1000000;
	bool has_files[OWNERS_MAX] = { false };
	struct dir_listing listing;
	struct stat file;

	dir_open(&listing, tree_dir(), TREE_TEMP);
	for (size_t i = 0; i < listing.count; i++) {
		const char *name = listing.names[i];

		if (owner_of(name) != -1)
			has_files[owner_of(name)] = true;
		else if (fstatat(listing.fd, name, &file, AT_SYMLINK_NOFOLLOW) == 0 &&
		    file_mtime_ns(&file) < old_ns)
			removed += dir_remove(listing.fd, name);
	}
	dir_close(&listing);

	for (int owner = 0; owner < OWNERS_MAX; owner++) {
		int lock = has_files[owner] || owners->bytes[owner] != 0 ? lock_owner(owner) : -1;

		if (lock != -1)
			removed += clear_owner(owner);
		lock_release(lock);
	}
	return removed;
}
