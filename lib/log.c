#include "log.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <syslog.h>
#include <time.h>
#include <unistd.h>

#include "base/file.h"
#include "base/text.h"

/* A whole line is one write of less than PIPE_BUF, so lines from many processes never mix. */
#define MESSAGE_MAX 3072

static const struct {
	const char *name;
	int priority;
} levels[] = {
	[LOG_LEVEL_ERROR] = { "error", LOG_ERR },
	[LOG_LEVEL_WARNING] = { "warning", LOG_WARNING },
	[LOG_LEVEL_INFO] = { "info", LOG_INFO },
	[LOG_LEVEL_DEBUG] = { "debug", LOG_DEBUG },
};

static bool is_open, is_fatal_for_syslog;
static enum log_target log_target;
static enum log_level log_level = LOG_LEVEL_INFO;
static _Thread_local const char *context_name, *context_value;

void
log_open(enum log_target target, enum log_level level)
{
	is_open = true;
	log_target = target;
	log_level = level;
	if (target == LOG_TO_SYSLOG)
		openlog(program_invocation_short_name, LOG_PID, LOG_DAEMON);
}

static bool
is_stderr_lost(void)
{
	struct stat out, null;

	return fstat(STDERR_FILENO, &out) == -1 ||
	    (stat("/dev/null", &null) == 0 && S_ISCHR(out.st_mode) && out.st_rdev == null.st_rdev);
}

void
log_fatal_to_syslog(bool is_wanted)
{
	is_fatal_for_syslog = is_wanted || is_stderr_lost();
	if (is_fatal_for_syslog)
		openlog(program_invocation_short_name, LOG_PID, LOG_DAEMON);
}

void
log_context(const char *name, const char *value)
{
	context_name = name;
	context_value = value;
}

bool
log_wants(enum log_level level)
{
	return level <= log_level;
}

static void
escape(char *to, size_t room, const char *text)
{
	bool is_utf8 = text_is_printable(text);

	for (const char *end = to + room - sizeof("\\xff"); *text != '\0' && to < end; text++) {
		unsigned char c = (unsigned char)*text;

		if (is_utf8 || (c >= 0x20 && c < 0x7f))
			*to++ = *text;
		else
			to += snprintf(to, sizeof("\\xff"), "\\x%02x", c);
	}
	*to = '\0';
}

static void
write_line(enum log_level level, const char *message)
{
	char line[MESSAGE_MAX + 256], stamp[32];
	time_t now = time(NULL);
	struct tm utc;

	if (is_open) {
		strftime(stamp, sizeof(stamp), "%Y-%m-%dT%H:%M:%SZ", gmtime_r(&now, &utc));
		text_format(line, sizeof(line), "%s %.32s[%d] %s: %s\n", stamp,
		    program_invocation_short_name, getpid(), levels[level].name, message);
	} else {
		text_format(
		    line, sizeof(line), "%.32s: %s\n", program_invocation_short_name, message);
	}
	file_write(STDERR_FILENO, line, strlen(line));
}

PRINTF(3, 0)
static void
emit(enum log_level level, bool also_to_syslog, const char *format, va_list args)
{
	char raw[MESSAGE_MAX] = "", message[MESSAGE_MAX];

	if (context_value != NULL)
		text_format(raw, sizeof(raw), "%s=%s ", context_name, context_value);
	vsnprintf(raw + strlen(raw), sizeof(raw) - strlen(raw), format, args);
	escape(message, sizeof(message), raw);
	if (log_target == LOG_TO_SYSLOG || also_to_syslog)
		syslog(levels[level].priority, "%s", message);
	if (log_target != LOG_TO_SYSLOG)
		write_line(level, message);
}

void
log_at(enum log_level level, const char *format, ...)
{
	int saved = errno;
	va_list args;

	if (!log_wants(level))
		return;
	va_start(args, format);
	emit(level, false, format, args);
	va_end(args);
	errno = saved;
}

void
log_fatal(const char *format, ...)
{
	va_list args;

	va_start(args, format);
	emit(LOG_LEVEL_ERROR, is_fatal_for_syslog, format, args);
	va_end(args);

	/* Exit handlers would pull libraries from under the other threads. */
	fflush(stdout);
	_exit(EXIT_FAILURE);
}
