#include "store/space/startup.h"

#include <fcntl.h>
#include <inttypes.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "base/file.h"
#include "log.h"
#include "node.h"
#include "settings/settings.h"
#include "store/index/offline.h"
#include "store/space/space.h"

/* For the logs of the databases; and after an upgrade, for new files of shared memory too. */
static const struct room to_start = { 256 * KiB, 6 }, to_upgrade = { 11 * MiB, 48 };

struct clearing {
	int root;
	struct room needed;
	int64_t files;
};

static bool
lacks_room(const struct clearing *clearing)
{
	struct statvfs disk;

	return fstatvfs(clearing->root, &disk) == 0 &&
	    ((disk.f_blocks > 0 &&
	         disk.f_bavail * disk.f_frsize < (uint64_t)clearing->needed.bytes) ||
	        (disk.f_files > 0 && disk.f_favail < (uint64_t)clearing->needed.inodes));
}

/* A file with another time is a newer version, or another disk's. The scan mends the rows. */
static bool
evict(void *arg, const struct key *key, int64_t written_ns)
{
	struct clearing *clearing = arg;
	struct stat file;

	if (fstatat(clearing->root, key->path, &file, AT_SYMLINK_NOFOLLOW) == 0 &&
	    file_mtime_ns(&file) == written_ns)
		clearing->files += unlinkat(clearing->root, key->path, 0) == 0;
	return lacks_room(clearing);
}

void
startup_make_room(void)
{
	struct clearing clearing = { open(settings.storage_dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC),
		to_upgrade };
	int64_t for_migrations = offline_migration_bytes();
	struct stat storage, data;

	clearing.needed.bytes += for_migrations;
	if (for_migrations == 0)
		clearing.needed = offline_has_log() ? (struct room){ 0 } : to_start;
	if (fstat(clearing.root, &storage) == 0 && fstat(node_dir(), &data) == 0 &&
	    storage.st_dev == data.st_dev && lacks_room(&clearing))
		offline_visit_oldest(evict, &clearing);
	if (clearing.files > 0)
		log_warning("the disk is full; evicted %" PRId64 " artifacts to open the databases",
		    clearing.files);
	file_close(clearing.root);
}
