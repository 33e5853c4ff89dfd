/* The syslog target. The linker sends libc's calls here, so the machine's own log is left alone. */
#include "unit.h"

#include <errno.h>
#include <syslog.h>

#include "log.h"

static struct buf lines;
static int opened_facility;

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the linker's names */
void __wrap_openlog(const char *name, int options, int facility);
void __wrap_syslog(int priority, const char *format, ...) PRINTF(2, 3);
void __wrap___syslog_chk(int priority, int level, const char *format, ...) PRINTF(3, 4);

PRINTF(2, 0)
static void
record(int priority, const char *format, va_list args)
{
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

int
main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_each_level_has_its_priority_and_the_context),
		cmocka_unit_test(test_a_message_stays_one_line_and_errno_stays_as_it_was),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
