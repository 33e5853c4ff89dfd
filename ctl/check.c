/* larderctl check: tries what the service will need, as its user. It leaves nothing behind. */
#include "check.h"

#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "base/file.h"
#include "base/text.h"
#include "ctl.h"
#include "log.h"
#include "metrics.h"
#include "settings/envfile.h"
#include "settings/table.h"
#include "store/upkeep/inspect.h"
#include "store/upkeep/summary.h"

/* Who runs the installed services. */
#define SERVICE_USER "larder"

static bool
uses_installed_settings(void)
{
	return (settings_path() == NULL || text_equal(settings_path(), SETTINGS_INSTALLED)) &&
	    getenv("DATA_DIR") == NULL;
}

/* Root is still root if DATA_DIR is root's or is missing, which the installed services are not. */
static void
become_service_user(void)
{
	const struct passwd *user =
	    geteuid() == 0 && uses_installed_settings() ? getpwnam(SERVICE_USER) : NULL;
	struct stat folder;

	if (user != NULL &&
	    (initgroups(SERVICE_USER, user->pw_gid) == -1 || setgid(user->pw_gid) == -1 ||
	        setuid(user->pw_uid) == -1))
		log_fatal("cannot become the user " SERVICE_USER ": %s", strerror(errno));

	if (user != NULL) {
		check_say(CHECK_OK, "user: checking as " SERVICE_USER ", who runs the services");
	} else if (stat(settings.data_dir, &folder) == 0 && folder.st_uid == geteuid()) {
		check_say(CHECK_OK, "user: checking as %s, who owns DATA_DIR", check_user());
	} else {
		check_say(
		    CHECK_WARNING, "user: checking as %s, who does not own DATA_DIR", check_user());
		check_mend(
		    "give DATA_DIR to the service's user, and check as that user or as root");
	}
}

static void
mend_folder(const char *setting, const char *folder)
{
	const char *user = geteuid() != 0 ? check_user() : "SERVICE_USER";

	if (folder == settings.data_dir)
		check_mend("install -d -o %s -m 0700 %s, or correct %s", user, folder, setting);
	else
		check_mend("install -d -o %s -g " FRONT_GROUP " -m 2750 %s, or correct %s", user,
		    folder, setting);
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

		check_say(CHECK_FAILED, "%s: %s cannot write to %s: %s", setting, check_user(),
		    folder, strerror(cause));
		if (cause == ENOENT || cause == EACCES)
			mend_folder(setting, folder);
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
		    CHECK_FAILED, "%s: %s cannot write to %s", setting, check_user(), path.data);
		check_mend("chown -R %s %s", check_user(), folder);
	} else {
		check_say(CHECK_OK, "%s: %s can write to %s", setting, check_user(), folder);
	}
	buf_free(&path);
	return fd;
}

/* A file gets the front server's group from a setgid folder, or from the service's user. */
static void
check_front_group(void)
{
	const struct group *front = getgrnam(FRONT_GROUP);
	struct stat folder;

	if (front == NULL || geteuid() == 0 || !uses_installed_settings() ||
	    stat(settings.storage_dir, &folder) == -1)
		return;

	gid_t group = (folder.st_mode & S_ISGID) != 0 ? folder.st_gid : getegid();
	bool may_enter =
	    (folder.st_mode & (folder.st_gid == front->gr_gid ? S_IXGRP : S_IXOTH)) != 0;
	if (group == front->gr_gid && may_enter)
		return;
	check_say(CHECK_WARNING,
	    "STORAGE_DIR: the group " FRONT_GROUP
	    " cannot read artifacts, so large hits may be slow");
	check_mend("as root: chgrp -R " FRONT_GROUP " %s; find %s -type d -exec chmod 2750 {} +",
	    settings.storage_dir, settings.storage_dir);
}

static void
check_storage(void)
{
	int fd = check_folder("STORAGE_DIR", settings.storage_dir);

	if (fd == -1)
		return;
	check_front_group();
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
		    check_user(), settings.data_dir);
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

/* Takes an option's URL, in which grpc:// and grpcs:// stand for http:// and https://. */
static const char *
take_url(char **args, const char *option, struct buf *text)
{
	const char *given = program_option(args, option), *url = NULL;
	struct buf allowed = { 0 };

	if (given == NULL)
		return NULL;

	const char *rest = text_after(given, "grpc");
	buf_printf(text, "%s%s", rest != NULL ? "http" : "", rest ?: given);
	if (!setting_assign(&(struct setting){ option, SETTING_URL, &url }, text->data, &allowed))
		program_usage_error("%s takes %s", option, allowed.data);
	buf_free(&allowed);
	return url;
}

/* Before root becomes another user, who might not read the authority's file. */
static struct front
take_front(char **args)
{
	static struct buf url, grpc_url, authority;
	const char *path = program_option(args, "--cacert");
	struct front front = { take_url(args, "--url", &url),
		take_url(args, "--grpc-url", &grpc_url) };

	if (front.url == NULL && (front.grpc_url != NULL || path != NULL))
		program_usage_error("--grpc-url and --cacert go with --url");
	if (path != NULL && !envfile_load_text(&authority, path))
		log_fatal("cannot read %s: %s", path, strerror(errno));
	if (path != NULL && strstr(buf_text(&authority), "-----BEGIN CERTIFICATE-----") == NULL)
		log_fatal("%s holds no certificate in PEM", path);
	front.ca_pem = authority.data;
	return front;
}

int
check_command(char **args)
{
	/* What fails here is not to count as a fault of the service. */
	static struct metrics scratch;
	struct front front = take_front(args);

	ctl_expect_end(args);
	const char *notice = program_start();
	metrics = &scratch;
	become_service_user();
	check_settings(notice);

	int failures = check_failures();
	check_storage();
	check_data();
	bool is_store_usable = check_failures() == failures;

	check_auth_server();
	check_trust();
	check_bucket(settings.s3_bucket);
	if (settings.s3_xcode_cache_bucket != NULL)
		check_bucket(settings.s3_xcode_cache_bucket);

	if (front.url != NULL && is_store_usable)
		check_front(&front);
	else
		check_say(CHECK_SKIPPED, "the pool, the front server, gRPC and TLS: %s",
		    front.url == NULL ? "give --url URL to try them" : "mend the store first");
	return check_end();
}
