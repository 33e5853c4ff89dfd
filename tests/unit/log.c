/* The syslog target. The linker sends libc's calls here, so the machine's own log is left alone. */
#include "unit.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/wait.h>
#include <syslog.h>
#include <unistd.h>

#include "log.h"

static struct buf lines;
static bool ends_at_first_line;
static int opened_facility;

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the linker's names */
void __wrap_openlog(const char *name, int options, int facility);
void __wrap_syslog(int priority, const char *format, ...) PRINTF(2, 3);
void __wrap___syslog_chk(int priority, int level, const char *format, ...) PRINTF(3, 4);

PRINTF(2, 0)
static void
record(int priority, const char *format, va_list args)
{
	if (ends_at_first_line)
		_exit(priority);
	buf_printf(&lines, "<%d>", priority);
	buf_vprintf(&lines, format, args);
	buf_puts(&lines, "\n");
	errno = 0;
}

void
__wrap_openlog(const char *name, int options, int facility)
{
	opened_facility = facility;
}

void
__wrap_syslog(int priority, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	record(priority, format, args);
	va_end(args);
}

/* What _FORTIFY_SOURCE makes of syslog. */
void
__wrap___syslog_chk(int priority, int level, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	record(priority, format, args);
	va_end(args);
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

static void
test_each_level_has_its_priority_and_the_context(void **state)
{
	buf_free(&lines);
	log_open(LOG_TO_SYSLOG, LOG_LEVEL_INFO);
	log_context("request", "r1");
	log_error("one");
	log_context(NULL, NULL);
	log_warning("two");
	log_info("%s", "100%s");
	log_debug("unwanted");
	assert_int_equal(opened_facility, LOG_DAEMON);
	assert_string_equal(buf_text(&lines), "<3>request=r1 one\n<4>two\n<6>100%s\n");
}

static void
test_a_message_stays_one_line_and_errno_stays_as_it_was(void **state)
{
	buf_free(&lines);
	log_open(LOG_TO_SYSLOG, LOG_LEVEL_INFO);
	errno = ENOSPC;
	log_info("a\nb\x1b\xff");
	assert_int_equal(errno, ENOSPC);
	assert_string_equal(buf_text(&lines), "<6>a\\x0ab\\x1b\\xff\n");
	log_info("%10000s", "");
	assert_in_range(lines.size, 3000, 4096);
}

/* As after spawn-fcgi has put a service in the background. The child's exit status is the proof. */
static void
test_a_fatal_error_goes_to_syslog_if_standard_error_is_lost(void **state)
{
	int status;

	fflush(NULL);
	if (fork() == 0) {
		log_open(LOG_TO_STDERR, LOG_LEVEL_INFO);
		dup2(open("/dev/null", O_WRONLY), STDERR_FILENO);
		log_fatal_to_syslog(false);
		ends_at_first_line = true;
		log_warning("not for syslog");
		log_fatal("cannot start");
	}
	wait(&status);
	assert_int_equal(WEXITSTATUS(status), LOG_ERR);
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_each_level_has_its_priority_and_the_context),
		cmocka_unit_test(test_a_message_stays_one_line_and_errno_stays_as_it_was),
		cmocka_unit_test(test_a_fatal_error_goes_to_syslog_if_standard_error_is_lost),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
