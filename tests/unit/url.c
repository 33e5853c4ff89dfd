#include "unit.h"

#include "url.h"

static struct url url;

static void
test_a_target_is_split_before_it_is_decoded(void **state)
{
	assert_int_equal(
	    url_parse(&url, "/a%2Fb/c+%3F%2541?x=1%26y%3D2&z=a+b%2B=&x=later"), URL_OK);
	assert_int_equal(url.segment_count, 2);
	assert_string_equal(url.segments[0], "a/b");
	assert_string_equal(url.segments[1], "c+?%41");
	assert_string_equal(url_param(&url, "x"), "1&y=2");
	assert_string_equal(url_param(&url, "z"), "a b+=");
	assert_null(url_param(&url, "y"));
}

static void
test_an_empty_parameter_is_absent(void **state)
{
	assert_int_equal(url_parse(&url, "/?a=&b&&"), URL_OK);
	assert_null(url_param(&url, "a"));
	assert_null(url_param(&url, "b"));
}

static void
test_the_absolute_form_loses_its_host(void **state)
{
	assert_int_equal(url_parse(&url, "https://cache.example:8443/up"), URL_OK);
	assert_int_equal(url.segment_count, 1);
	assert_string_equal(url.segments[0], "up");
}

static void
test_an_escaped_nul_does_not_cut_a_name_short(void **state)
{
	assert_int_equal(url_parse(&url, "/a%00b"), URL_OK);
	assert_int_equal(strlen(url.segments[0]), 3);
	assert_false(text_is_printable(url.segments[0]));
}

static void
test_malformed_targets(void **state)
{
	static const char *const targets[] = { "", "*", "up", "http://host", "/%", "/%4", "/%4/1",
		"/%zz", "/?%=1", "/?a=%-1" };

	for (size_t i = 0; i < COUNT(targets); i++)
		assert_int_equal(url_parse(&url, targets[i]), URL_MALFORMED);
}

static void
check_limit(const char *start, const char *step, size_t steps)
{
	struct buf target = { 0 };

	for (buf_puts(&target, start); steps > 0; steps--)
		buf_puts(&target, step);
	assert_int_equal(url_parse(&url, target.data), URL_OK);
	buf_puts(&target, step);
	assert_int_equal(url_parse(&url, target.data), URL_TOO_LONG);
	buf_free(&target);
}

static void
test_length_segments_and_parameters_have_limits(void **state)
{
	check_limit("/", "x", URL_MAX - 1);
	check_limit("", "/x", URL_SEGMENTS_MAX);
	check_limit("/?a", "&b", URL_PARAMS_MAX - 1);
}

/* As some client might: whatever it must, and any other byte too, in either case. */
static void
escape_somehow(struct buf *to, const char *text, const char *must)
{
	for (; *text != '\0'; text++) {
		if (strchr(must, *text) == NULL && random_below(2) == 0)
			buf_add(to, text, 1);
		else
			buf_printf(to, random_below(2) == 0 ? "%%%02x" : "%%%02X", (uint8_t)*text);
	}
}

static void
test_any_text_survives_any_escaping(void **state)
{
	struct buf id = { 0 }, name = { 0 }, target = { 0 };

	for (int round = 0; round < ROUNDS; round++) {
		buf_truncate(&target, 0);
		buf_puts(&target, "/cas/");
		escape_somehow(&target, random_text(&id), "%/?");
		buf_puts(&target, "?name=");
		escape_somehow(&target, random_text(&name), "%&+");
		buf_puts(&target, "&last=1");

		assert_int_equal(url_parse(&url, target.data), URL_OK);
		assert_int_equal(url.segment_count, 2);
		assert_int_equal(url.param_count, 2);
		assert_string_equal(url.segments[1], buf_text(&id));
		assert_string_equal(url_param(&url, "name") ?: "", buf_text(&name));
	}
	buf_free(&id);
	buf_free(&name);
	buf_free(&target);
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_a_target_is_split_before_it_is_decoded),
		cmocka_unit_test(test_an_empty_parameter_is_absent),
		cmocka_unit_test(test_the_absolute_form_loses_its_host),
		cmocka_unit_test(test_an_escaped_nul_does_not_cut_a_name_short),
		cmocka_unit_test(test_malformed_targets),
		cmocka_unit_test(test_length_segments_and_parameters_have_limits),
		cmocka_unit_test(test_any_text_survives_any_escaping),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
