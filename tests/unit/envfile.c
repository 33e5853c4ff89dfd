#include "unit.h"

#include "settings/envfile.h"

/* "LINE:NAME=[VALUE]" for each entry, or the fault. */
static const char *
describe(const char *data, size_t size)
{
	static struct buf text;
	struct envfile file;

	buf_truncate(&text, 0);
	if (!envfile_parse(&file, data, size))
		buf_printf(&text, "%d: %s", file.fault_line, file.fault);
	for (size_t i = 0; file.fault == NULL && i < file.count; i++)
		buf_printf(&text, "%s%d:%s=[%s]", i > 0 ? " " : "", file.entries[i].line,
		    file.entries[i].name, file.entries[i].value);
	envfile_free(&file);
	return buf_text(&text);
}

#define assert_reads(literal, expected) \
	assert_string_equal(describe(literal, sizeof(literal) - 1), expected)

static void
test_blanks_comments_and_export(void **state)
{
	assert_reads("", "");
	assert_reads("# note\n\n  A = 1 \nexport\tB=two words # note\nC=\nD= # note",
	    "3:A=[1] 4:B=[two words] 5:C=[] 6:D=[]");
	assert_reads("A\xc2\xa0=\xc2\xa0x\xc2\xa0", "1:A=[x]");
	assert_reads("exports=1", "1:exports=[1]");
}

static void
test_a_bare_value_is_taken_as_it_is(void **state)
{
	assert_reads("A=a#b=c$D\\n'\nB=#x", "1:A=[a#b=c$D\\n'] 2:B=[#x]");
}

static void
test_quotes_keep_blanks_and_span_lines(void **state)
{
	assert_reads("A=\" a # b \" # note\nB='x\ny'\nC=1", "1:A=[ a # b ] 2:B=[x\ny] 4:C=[1]");
	assert_reads("A=\"\\\"\\\\\\$\\n\"\nB='\\\\'", "1:A=[\"\\$\\n] 2:B=[\\\\]");
}

static void
test_any_line_ending_and_byte_order_mark(void **state)
{
	assert_reads("\xef\xbb\xbfX=1\r\nY=2\rZ='a\r\nb'\r\n", "1:X=[1] 2:Y=[2] 3:Z=[a\nb]");
	assert_reads("\xff\xfeX\0=\0\xe9\0\r\0\n\0", "1:X=[é]");
	assert_reads("\xfe\xff\0X\0=\0\xe9", "1:X=[é]");
}

static void
test_a_fault_has_its_line(void **state)
{
	assert_reads("A=1\nB: 2", "2: expected NAME=value, or a comment that starts with #");
	assert_reads("\nA=\"1\nB=2\n", "2: the quote is never closed");
	assert_reads("A='1'2", "1: there is text after the closing quote");
	assert_reads("A=“1”", "1: the value starts with a typographic quote; use \" or '");
	assert_reads("A\0=\0", "1: this is not a text file; save it as UTF-8");
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_blanks_comments_and_export),
		cmocka_unit_test(test_a_bare_value_is_taken_as_it_is),
		cmocka_unit_test(test_quotes_keep_blanks_and_span_lines),
		cmocka_unit_test(test_any_line_ending_and_byte_order_mark),
		cmocka_unit_test(test_a_fault_has_its_line),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
