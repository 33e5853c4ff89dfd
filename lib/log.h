/*
 * One line per event, to standard error or syslog. Control characters are escaped, so text from a
 * client cannot forge a line. No function here changes errno.
 *
 * There are three tiers of error: a bug trips an assert, what makes a program useless is fatal, and
 * everything else is logged where it is understood and returned.
 */
#ifndef LARDER_LOG_H
#define LARDER_LOG_H

#include "base/base.h"

enum log_level { LOG_LEVEL_ERROR, LOG_LEVEL_WARNING, LOG_LEVEL_INFO, LOG_LEVEL_DEBUG };
enum log_target { LOG_TO_STDERR, LOG_TO_SYSLOG };

/* Until this is called, lines go to standard error in the manner of a command-line tool. */
void log_open(enum log_target target, enum log_level level);

/*
 * For a service: a fatal error also goes to syslog if `is_wanted`, or if nobody can be reading
 * standard error, as after spawn-fcgi or an init script has put it in the background.
 */
void log_fatal_to_syslog(bool is_wanted);

/* Tags this thread's lines, as in "request=ID", until `value` is NULL. Keeps both pointers. */
void log_context(const char *name, const char *value);

bool log_wants(enum log_level level);
void log_at(enum log_level level, const char *format, ...) PRINTF(2, 3);
_Noreturn void log_fatal(const char *format, ...) PRINTF(1, 2);

#define log_error(...) log_at(LOG_LEVEL_ERROR, __VA_ARGS__)
#define log_warning(...) log_at(LOG_LEVEL_WARNING, __VA_ARGS__)
#define log_info(...) log_at(LOG_LEVEL_INFO, __VA_ARGS__)
#define log_debug(...) log_at(LOG_LEVEL_DEBUG, __VA_ARGS__)

#endif
