/* The checks of the settings, and of the files that they name. */
#include "check.h"

#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <string.h>
#include <unistd.h>

#include "base/file.h"
#include "base/text.h"
#include "settings/envfile.h"
#include "settings/public_keys.h"
#include "settings/slips.h"
#include "settings/table.h"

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

/* The settings were loaded before root became the service's user, who must load them too. */
static void
check_readable(const char *name, const char *path)
{
	const struct group *group = getgrgid(getegid());
	struct stat file;

	if (path == NULL || access(path, R_OK) == 0)
		return;

	int cause = errno;
	check_say(
	    CHECK_FAILED, "%s: %s cannot read %s: %s", name, check_user(), path, strerror(cause));
	if (cause != EACCES)
		check_mend("correct %s", name);
	else if (stat(path, &file) == -1)
		check_mend("let %s enter each folder above it, or move it", check_user());
	else
		check_mend("chgrp %s %s; chmod g+rX %s", group != NULL ? group->gr_name : "GROUP",
		    path, path);
}

static void
check_files(void)
{
	check_readable("settings", settings_path());
	for (const struct setting *row = setting_table; row < setting_table + setting_count; row++)
		check_readable(row->name, setting_file(row));

	/* These are read when they are needed. */
	check_readable("AWS_CA_BUNDLE", settings.aws_ca_bundle);
	check_readable("AWS_WEB_IDENTITY_TOKEN_FILE", settings.web_identity_token_file);
	check_readable("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", settings.container_token_file);
	check_readable("SSL_CERT_FILE", settings.ssl_cert_file);
	check_readable("SSL_CERT_DIR", settings.ssl_cert_dir);
}

static void
say_slip(void *arg, const char *slip, const char *advice)
{
	check_say(CHECK_WARNING, "settings: %s", slip);
	check_mend("%s", advice);
}

void
check_settings(const char *notice)
{
	const char *path = settings_path();
	struct public_keys keys = { 0 };
	struct stat file;

	check_say(CHECK_OK, "settings: from %s%sthe environment", path ?: "",
	    path != NULL ? " and " : "");
	check_files();
	if (notice != NULL) {
		check_say(CHECK_WARNING, "%s", notice);
		check_mend("remove those lines to end this notice");
	}
	slips_find(say_slip, NULL);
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
