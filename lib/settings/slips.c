#include "settings/slips.h"

#include <linux/magic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/vfs.h>

#include "base/clock.h"
#include "base/text.h"
#include "settings/table.h"

struct slip {
	struct buf what, advice;
};

static int64_t
default_of(const struct setting *setting)
{
	struct buf text = { 0 }, allowed = { 0 };
	int64_t amount = 0;

	buf_puts(&text, setting->preset ?: "0");
	setting_assign(
	    &(struct setting){ setting->name, setting->type, &amount }, text.data, &allowed);
	buf_free(&text);
	buf_free(&allowed);
	return amount;
}

/* A number without a unit that is far from the default was meant as days, or as milliseconds. */
static void
judge_duration(struct slip *slip, const struct setting *setting, int64_t seconds)
{
	int64_t usual = default_of(setting) / SECONDS;

	if (seconds > 0 && seconds < 1000 && usual >= HOURS / SECONDS && seconds <= usual / 100) {
		buf_puts(&slip->what, "is in seconds");
		buf_printf(&slip->advice, "add a unit, as in the default of %s", setting->preset);
	} else if (seconds >= 1000 && usual < HOURS / SECONDS && seconds >= usual * 500) {
		buf_printf(&slip->what, "is in seconds, which makes %s",
		    phrase_duration(seconds * SECONDS).text);
		buf_puts(&slip->advice, "add a unit: ms for milliseconds");
	}
}

static void
judge_size(struct slip *slip, int64_t bytes)
{
	if (bytes < MiB) {
		buf_puts(&slip->what, "is in bytes");
		buf_puts(&slip->advice, "add a unit, such as MiB or GiB");
	}
}

static void
judge_percent(struct slip *slip, double percent)
{
	if (percent > 0 && percent <= 1) {
		buf_printf(&slip->what, "means %g%%, so nearly everything is evicted", percent);
		buf_printf(&slip->advice, "write %g for %g%%", 100 * percent, 100 * percent);
	}
}

static void
judge_folder(struct slip *slip, const char *path, bool must_last)
{
	struct statfs disk;

	if (path[0] == '~' || path[0] == '$' || strstr(path, "/$") != NULL ||
	    strstr(path, "${") != NULL) {
		buf_puts(&slip->what, "is taken as it stands: ~ and $ are not expanded");
		buf_puts(&slip->advice, "write the full path");
	} else if (path[0] != '/') {
		buf_puts(&slip->what, "depends on the folder that each program starts in");
		buf_puts(&slip->advice, "write the full path");
	} else if (must_last && statfs(path, &disk) == 0 &&
	    (disk.f_type == TMPFS_MAGIC || (uint32_t)disk.f_type == RAMFS_MAGIC)) {
		buf_puts(&slip->what, "is in memory (tmpfs), so a reboot loses every token");
		buf_puts(&slip->advice, "move it to a disk");
	}
}

static void
judge(struct slip *slip, const struct setting *setting, const char *text)
{
	int64_t number;

	if (setting->field == &settings.storage_dir || setting->field == &settings.data_dir)
		judge_folder(slip, text, setting->field == &settings.data_dir);
	else if (setting->type == SETTING_DURATION && text_to_number(text, &number))
		judge_duration(slip, setting, number);
	else if (setting->type == SETTING_SIZE && text_to_number(text, &number))
		judge_size(slip, number);
	else if (setting->type == SETTING_PERCENT && strchr(text, '%') == NULL)
		judge_percent(slip, *(const double *)setting->field);
}

void
slips_find(slip_fn *report, void *arg)
{
	for (const struct setting *row = setting_table; row < setting_table + setting_count;
	     row++) {
		const char *text = setting_text(row);
		struct slip slip = { 0 };
		struct buf line = { 0 };

		if (text != NULL)
			judge(&slip, row, text);
		if (slip.what.size > 0) {
			buf_printf(&line, "%s=%s %s", row->name, text, slip.what.data);
			report(arg, line.data, slip.advice.data);
		}
		buf_free(&line);
		buf_free(&slip.what);
		buf_free(&slip.advice);
	}
}
