#include "unit.h"

#include "base/clock.h"

static void
test_copying_reports_what_did_not_fit(void **state)
{
	char to[4];

	assert_true(text_copy(to, sizeof(to), "abc"));
	assert_false(text_copy(to, sizeof(to), "wxyz"));
	assert_string_equal(to, "wxy");
	assert_true(text_format(to, sizeof(to), "%d", 123));
	assert_false(text_format(to, sizeof(to), "%d", 1234));
}

static void
test_trimming_and_lowering_touch_only_ascii(void **state)
{
	char text[] = " \tÉ A-Z\r\n", blank[] = "  ";

	text_lower(text);
	assert_string_equal(text_trim(text), "É a-z");
	assert_string_equal(text_trim(blank), "");
}

static void
test_printable_is_utf8_without_controls(void **state)
{
	static const char *const good[] = { "", " ~", "\xc2\xa0", "日本", "😀", "\xf4\x8f\xbf\xbf" };
	static const char *const bad[] = { "\t", "a\n", "\x7f", "\xc2\x85", "\x80", "\xc3",
		"\xe6\x97", "\xc0\xaf", "\xe0\x80\xaf", "\xf0\x8f\xbf\xbd", "\xed\xa0\x80",
		"\xef\xbf\xbf", "\xf4\x90\x80\x80" };

	for (size_t i = 0; i < COUNT(good); i++)
		assert_true(text_is_printable(good[i]));
	for (size_t i = 0; i < COUNT(bad); i++)
		assert_false(text_is_printable(bad[i]));
}

static void
test_a_number_is_digits_that_fit(void **state)
{
	static const char *const bad[] = { NULL, "", "-1", "+1", " 1", "1 ", "0x1", "1.0",
		"9223372036854775808" };
	int64_t number;

	assert_true(text_to_number("9223372036854775807", &number));
	assert_int_equal(number, INT64_MAX);
	assert_true(text_to_number("010", &number));
	for (size_t i = 0; i < COUNT(bad); i++)
		assert_false(text_to_number(bad[i], &number));
	assert_int_equal(number, 10);
}

static void
test_hex_takes_either_case_and_nothing_else(void **state)
{
	unsigned char bytes[2];
	char text[5];

	assert_true(hex_decode(bytes, sizeof(bytes), "0aF9"));
	hex_encode(text, bytes, sizeof(bytes));
	assert_string_equal(text, "0af9");
	assert_false(hex_decode(bytes, sizeof(bytes), "0af"));
	assert_false(hex_decode(bytes, sizeof(bytes), "0af90"));
	for (int c = 1; c < 256; c++)
		assert_int_equal(hex_decode(bytes, 1, (char[]){ '0', (char)c, '\0' }),
		    strchr("0123456789abcdefABCDEF", c) != NULL);
}

static void
test_percent_encoding_spares_only_what_it_is_told_to(void **state)
{
	struct buf text = { 0 };

	percent_encode(&text, "a-._~/ +%é", "/");
	assert_string_equal(text.data, "a-._~/%20%2B%25%C3%A9");
	buf_free(&text);
}

/* The examples of RFC 4648, section 10. */
static void
test_base64_goes_both_ways(void **state)
{
	static const char *const encoded[] = { "", "Zg==", "Zm8=", "Zm9v",
		"Zm9vYg==", "Zm9vYmE=", "Zm9vYmFy" };

	for (size_t size = 0; size < COUNT(encoded); size++) {
		struct buf text = { 0 }, padded = { 0 }, bare = { 0 };

		base64_encode(&text, "foobar", size);
		assert_string_equal(text.data, encoded[size]);
		assert_true(base64_decode(&padded, text.data, text.size));
		assert_true(base64_decode(&bare, text.data, strcspn(text.data, "=")));
		assert_int_equal(padded.size, size);
		assert_memory_equal(buf_text(&padded), "foobar", size);
		assert_string_equal(buf_text(&bare), buf_text(&padded));
		buf_free(&text);
		buf_free(&padded);
		buf_free(&bare);
	}
}

static void
test_base64_has_two_alphabets_and_no_other_characters(void **state)
{
	static const char *const bad[] = { "Z", "Zm9vY", "Zm 9", "Z=9v", "Zg===", "Zm9\n" };
	struct buf bytes = { 0 };

	assert_true(base64_decode(&bytes, "+/+/-_-_", 8));
	assert_string_equal(bytes.data, "\xfb\xff\xbf\xfb\xff\xbf");
	for (size_t i = 0; i < COUNT(bad); i++)
		assert_false(base64_decode(&bytes, bad[i], strlen(bad[i])));
	buf_free(&bytes);
}

static void
test_markup_is_escaped(void **state)
{
	struct buf text = { 0 };

	markup_escape(&text, "<a b=\"c\">&'");
	assert_string_equal(text.data, "&#60;a b=&#34;c&#34;&#62;&#38;&#39;");
	buf_free(&text);
}

static void
test_phrases_choose_a_unit(void **state)
{
	assert_string_equal(phrase_size(1023).text, "1023 B");
	assert_string_equal(phrase_size(3 * GiB / 2).text, "1.5 GiB");
	assert_string_equal(phrase_duration(-1).text, "0 s");
	assert_string_equal(phrase_duration(90 * SECONDS).text, "90 s");
	assert_string_equal(phrase_duration(3 * HOURS).text, "3 h");
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_copying_reports_what_did_not_fit),
		cmocka_unit_test(test_trimming_and_lowering_touch_only_ascii),
		cmocka_unit_test(test_printable_is_utf8_without_controls),
		cmocka_unit_test(test_a_number_is_digits_that_fit),
		cmocka_unit_test(test_hex_takes_either_case_and_nothing_else),
		cmocka_unit_test(test_percent_encoding_spares_only_what_it_is_told_to),
		cmocka_unit_test(test_base64_goes_both_ways),
		cmocka_unit_test(test_base64_has_two_alphabets_and_no_other_characters),
		cmocka_unit_test(test_markup_is_escaped),
		cmocka_unit_test(test_phrases_choose_a_unit),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
