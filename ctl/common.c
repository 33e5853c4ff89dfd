/* What the commands share. */
#include "ctl.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "base/text.h"
#include "log.h"
#include "settings/settings.h"
#include "settings/table.h"
#include "store/upkeep/store.h"

void
ctl_expect_end(char **args)
{
	if (*args != NULL)
		program_usage_error("unexpected argument %s", *args);
}

void
ctl_start(void)
{
	ctl_operator(); /* before root becomes the service user */

	const char *notice = program_start();

	if (notice != NULL)
		log_warning("%s", notice);
	stack_suggest();
}

void
ctl_open_store(void)
{
	struct stat folder;

	if (stat(settings.data_dir, &folder) == -1 || stat(settings.storage_dir, &folder) == -1)
		log_fatal("there is no store in %s and %s: %s", settings.data_dir,
		    settings.storage_dir, strerror(errno));
	store_open();
	atexit(store_close);
}

void
ctl_require(const char *refusal)
{
	if (refusal != NULL) {
		ctl_progress_end();
		log_fatal("%s", refusal);
	}
}

/* A bare number would be seconds, where days may have been meant. */
int64_t
ctl_take_duration(char **args, const char *option, const char *most)
{
	const char *given = program_option(args, option);
	struct buf allowed = { 0 };
	int64_t duration = 0;
	char text[32];

	if (given != NULL &&
	    (!text_copy(text, sizeof(text), given) || text[strspn(text, "0123456789. ")] == '\0' ||
	        !setting_assign(&(struct setting){ option, SETTING_DURATION, &duration,
	                            .least = "1s", .most = most },
	            text, &allowed)))
		program_usage_error(
		    "%s takes a duration such as 90m or 12h, from 1s to %s, not \"%s\"", option,
		    most, given);
	buf_free(&allowed);
	return duration;
}
