/* The report that `larderctl check` prints. */
#include "check.h"

#include <pwd.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/text.h"
#include "ctl.h"

static int failures, warnings;

void
check_say(enum grade grade, const char *format, ...)
{
	static const char *const words[] = { "ok", "warning", "FAILED", "skipped" };
	va_list args;

	failures += grade == CHECK_FAILED;
	warnings += grade == CHECK_WARNING;
	ctl_progress_end();
	printf("%-8s", words[grade]);
	va_start(args, format);
	vprintf(format, args);
	va_end(args);
	putchar('\n');
	fflush(stdout);
}

void
check_mend(const char *format, ...)
{
	va_list args;

	fputs("        -> ", stdout);
	va_start(args, format);
	vprintf(format, args);
	va_end(args);
	putchar('\n');
}

int
check_failures(void)
{
	return failures;
}

const char *
check_user(void)
{
	static char number[16];
	const struct passwd *user = getpwuid(geteuid());

	text_format(number, sizeof(number), "%u", geteuid());
	return user != NULL ? user->pw_name : number;
}

int
check_end(void)
{
	printf("%d failed, %d warnings\n", failures, warnings);
	return failures == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
