/* The line that shows how far long work has come. */
#include "ctl.h"

#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

#include "base/clock.h"

#define WIPE "\r\033[K"
#define REDRAW_EVERY 100

static int64_t drawn_at;

void
ctl_progress(const char *format, ...)
{
	va_list args;

	if (clock_steady() - drawn_at < REDRAW_EVERY || !isatty(STDERR_FILENO))
		return;
	drawn_at = clock_steady();
	fputs(WIPE, stderr);
	va_start(args, format);
	vfprintf(stderr, format, args);
	va_end(args);
}

void
ctl_progress_end(void)
{
	if (drawn_at != 0)
		fputs(WIPE, stderr);
	drawn_at = 0;
}
