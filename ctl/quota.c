/* larderctl quota: shows or sets how much of the disk a project may take. */
#include "ctl.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "log.h"
#include "settings/table.h"
#include "store/upkeep/store.h"
#include "store/upkeep/trim.h"

static int64_t
parse_quota(char *text)
{
	struct buf allowed = { 0 };
	int64_t quota;

	if (text_equal(text, "none"))
		return QUOTA_NONE;
	if (text_equal(text, "default"))
		return QUOTA_DEFAULT;
	if (!setting_assign(&(struct setting){ "quota", SETTING_SIZE, &quota, .least = "64KiB" },
	        text, &allowed))
		program_usage_error("a quota is none, default, or %s", allowed.data);
	buf_free(&allowed);
	return quota;
}

static bool
show_progress(int64_t items, int64_t bytes)
{
	ctl_progress("evicting");
	return true;
}

static bool
evict_nothing(int64_t items, int64_t bytes)
{
	return false;
}

int
quota_command(char **args)
{
	struct project project;
	int64_t bytes;

	if (!project_parse(&project, *args))
		program_usage_error("quota takes ACCOUNT/PROJECT, and a size, none or default");

	bool is_setting = args[1] != NULL;
	int64_t quota = is_setting ? parse_quota(args[1]) : 0;
	ctl_expect_end(args + 1 + is_setting);
	ctl_start();
	ctl_open_store();
	ctl_require(store_check(false));
	if (is_setting && !quota_set(&project, quota))
		log_fatal("cannot store the quota in %s: %s", settings.data_dir, strerror(errno));

	enum result result =
	    trim_project(&project, is_setting ? show_progress : evict_nothing, &bytes);
	ctl_progress_end();
	quota = quota_of(&project);
	printf("%s takes %s, and has %s%s\n", project.name, phrase_size(bytes).text,
	    quota != QUOTA_NONE ? "a quota of " : "no quota",
	    quota != QUOTA_NONE ? phrase_size(quota).text : "");
	if (result == R_MISSING)
		puts("The rest will be evicted once it is in S3.");
	return result == R_DONE || result == R_MISSING || result == R_CUT ? EXIT_SUCCESS
	                                                                  : EXIT_FAILURE;
}
