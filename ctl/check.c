/* larderctl check: tries what the service will need, as its user. It leaves nothing behind. */
#include "check.h"

#include <errno.h>
#include <fcntl.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "base/file.h"
#include "base/text.h"
#include "ctl.h"
#include "metrics.h"
#include "settings/envfile.h"
#include "settings/public_keys.h"
#include "settings/table.h"
#include "store/upkeep/inspect.h"
#include "store/upkeep/summary.h"

static const char *
user_name(void)
{
	const struct passwd *user = getpwuid(geteuid());

	return user != NULL ? user->pw_name : "SERVICE_USER";
}

static bool
holds_secret(const char *path)
{
	struct envfile file = { 0 };
	struct buf text = { 0 };
	bool found = false;

	if (file_load(&text, AT_FDCWD, path, 4 * MiB))
		envfile_parse(&file, text.data, text.size);
	for (const struct setting *row = setting_table; row < setting_table + setting_count; row++)
		for (size_t i = 0; i < file.count && row->type == SETTING_SECRET; i++)
			found |= text_equal(file.entries[i].name, row->name) ||
			    text_equal(file.entries[i].name, row->alias);
	envfile_free(&file);
	buf_free(&text);
	return found;
}

static void
check_settings(const char *notice)
{
	const char *path = settings_path();
	struct public_keys keys = { 0 };
	struct stat file;

	check_say(CHECK_OK, "settings: from %s%sthe environment", path ?: "",
	    path != NULL ? " and " : "");
	if (notice != NULL) {
		check_say(CHECK_WARNING, "%s", notice);
		check_mend("remove those lines to end this notice");
	}
	if (path != NULL && holds_secret(path) && stat(path, &file) == 0 &&
	    (file.st_mode & S_IROTH) != 0) {
		check_say(
		    CHECK_WARNING, "settings: %s holds secrets, and every user can read it", path);
		check_mend("chmod o-r %s", path);
	}
	if (!public_keys_load(&keys)) {
		check_say(CHECK_FAILED, "settings: " PUBLIC_KEYS_RULE);
		check_mend("give the public half: openssl pkey -pubout -in KEY");
	}
	public_keys_free(&keys);
	if (settings.tuist_cache_api_key != NULL && settings.server_url == NULL) {
		check_say(CHECK_WARNING,
		    "settings: TUIST_CACHE_API_KEY is set, but usage events have nowhere to go");
		check_mend("set SERVER_URL");
	}
}

/* The first thing within `depth` levels that this user cannot change, as root may leave it. */
static bool
find_foreign(struct buf *path, int depth)
{
	struct dir_listing listing;
	size_t length = path->size;
	bool found = access(path->data, R_OK | W_OK) == -1 && errno == EACCES;

	if (found || depth == 0 || !dir_open(&listing, AT_FDCWD, path->data))
		return found;
	for (size_t i = 0; i < listing.count && !found; i++) {
		buf_truncate(path, length);
		buf_printf(path, "/%s", listing.names[i]);
		found =
		    !text_equal(listing.names[i], "lost+found") && find_foreign(path, depth - 1);
	}
	dir_close(&listing);
	return found;
}

/* Returns an open file in the folder that has no name, or -1. */
static int
check_folder(const char *setting, const char *folder)
{
	struct buf path = { 0 };
	int fd;

	buf_printf(&path, "%s/.larder-check-XXXXXX", folder);
	if ((fd = mkstemp(path.data)) != -1)
		unlink(path.data);
	if (fd == -1 || !file_write(fd, "x", 1) || fsync(fd) == -1) {
		int cause = errno;

		check_say(CHECK_FAILED, "%s: %s cannot write to %s: %s", setting, user_name(),
		    folder, strerror(cause));
		if (cause == ENOENT || cause == EACCES)
			check_mend("install -d -o SERVICE_USER %s, or correct %s", folder, setting);
		else
			check_mend(
			    "see that it is a folder, on a file system that is writable and has room");
		file_close(fd);
		buf_free(&path);
		return -1;
	}

	buf_truncate(&path, strlen(folder));
	if (find_foreign(&path, 2)) {
		check_say(
		    CHECK_FAILED, "%s: %s cannot write to %s", setting, user_name(), path.data);
		check_mend("chown -R %s %s", user_name(), folder);
	} else {
		check_say(CHECK_OK, "%s: %s can write to %s", setting, user_name(), folder);
	}
	buf_free(&path);
	return fd;
}

static void
check_storage(void)
{
	int fd = check_folder("STORAGE_DIR", settings.storage_dir);

	if (fd == -1)
		return;
	if (fsetxattr(fd, "user.larder", "x", 1, 0) == -1) {
		check_say(CHECK_WARNING,
		    "STORAGE_DIR: no extended attributes, so checksums are only in metadata.db");
		check_mend("use ext4, XFS, Btrfs or ZFS");
	}

	struct space space = space_of_disk(fd);
	struct gauge disk = space.bytes;
	if (settings.storage_max_size > disk.capacity) {
		check_say(CHECK_WARNING, "STORAGE_MAX_SIZE: the file system has only %s",
		    phrase_size(disk.capacity).text);
		check_mend("lower it, or leave it out to go by the file system");
	} else if (settings.storage_max_size == 0 &&
	    (disk.used > disk.high || space.inodes.used > space.inodes.high)) {
		check_say(
		    CHECK_WARNING, "STORAGE_DIR: the file system is above the high watermark");
		check_mend(
		    "start the worker; if other data fills it, free some or set STORAGE_MAX_SIZE");
	}
	close(fd);
}

static void
check_database(enum db_name name)
{
	struct buf why = { 0 };

	ctl_progress("reading %s.db", db_label(name));
	enum result result = schema_inspect(name, &why);
	check_say(why.size == 0 ? CHECK_OK : CHECK_FAILED, "%s.db: %s", db_label(name),
	    why.size > 0           ? why.data
	        : result == R_DONE ? "sound"
	                           : "will be made at the first start");
	if (result == R_MISMATCH)
		check_mend("larderctl fsck --repair");
	else if (result == R_TOO_LARGE)
		check_mend("upgrade Larder");
	else if (why.size > 0)
		check_mend("chown -R %s %s, and see that no other program has it locked",
		    user_name(), settings.data_dir);
	buf_free(&why);
}

static void
check_data(void)
{
	int fd = check_folder("DATA_DIR", settings.data_dir);
	struct stat folder;

	if (fd == -1)
		return;
	close(fd);
	if (stat(settings.data_dir, &folder) == 0 && (folder.st_mode & (S_IRWXG | S_IRWXO)) != 0) {
		check_say(CHECK_WARNING, "DATA_DIR: it is open to other users");
		check_mend("chmod 700 %s", settings.data_dir);
	}
	for (enum db_name name = 0; name < DB_COUNT; name++)
		check_database(name);
}

int
check_command(char **args)
{
	/* What fails here is not to count as a fault of the service. */
	static struct metrics scratch;

	ctl_expect_end(args);
	check_settings(program_start());
	metrics = &scratch;
	check_storage();
	check_data();
	check_auth_server();
	check_bucket(settings.s3_bucket);
	if (settings.s3_xcode_cache_bucket != NULL)
		check_bucket(settings.s3_xcode_cache_bucket);
	return check_end();
}
