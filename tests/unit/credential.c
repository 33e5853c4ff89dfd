#include "unit.h"

#include "auth/credential.h"

static struct buf storage;

static const char *
parse(const char *header)
{
	buf_free(&storage);
	return credential_parse(header, &storage) ?: "(none)";
}

static void
test_bearer_in_any_case(void **state)
{
	assert_string_equal(parse("Bearer a.b-c_d="), "a.b-c_d=");
	assert_string_equal(parse("bEARER   token"), "token");
}

static void
test_the_password_of_basic_is_the_token(void **state)
{
	assert_string_equal(parse("Basic dXNlcjp0b2tlbg=="), "token"); /* user:token */
	assert_string_equal(parse("basic OmE6Yg"), "a:b");             /* :a:b */
}

static void
test_blanks_around_a_pasted_token_are_dropped(void **state)
{
	assert_string_equal(parse("Bearer token \t"), "token");
	assert_string_equal(parse("Basic dTogdG9rZW4gDQo= "), "token"); /* u: token CR LF */
}

static void
test_what_holds_no_token_is_refused(void **state)
{
	static const char *const headers[] = { NULL, "", "token", "Bearer", "Bearer ",
		"Bearertoken", "Digest token", "Basic !", "Basic dG9rZW4=" /* token */,
		"Basic dXNlcjo=" /* user: */ };

	for (size_t i = 0; i < COUNT(headers); i++)
		assert_string_equal(parse(headers[i]), "(none)");
}

static void
test_a_token_that_is_unsafe_to_pass_on_is_refused(void **state)
{
	static const char *const headers[] = { "Bearer a b", "Bearer a\r\nHost:b", "Bearer \x7f",
		"Bearer é", "Basic dTphDQpi" /* u:a CR LF b */, "Basic dTphAGI=" /* u:a NUL b */ };

	for (size_t i = 0; i < COUNT(headers); i++)
		assert_string_equal(parse(headers[i]), "(none)");
}

static void
test_the_header_has_a_limit(void **state)
{
	struct buf header = { 0 };

	buf_printf(&header, "Bearer %0*d", (int)CREDENTIAL_MAX - 7, 0);
	assert_int_equal(strlen(parse(header.data)), CREDENTIAL_MAX - 7);
	buf_puts(&header, "0");
	assert_string_equal(parse(header.data), "(none)");
	buf_free(&header);
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_bearer_in_any_case),
		cmocka_unit_test(test_the_password_of_basic_is_the_token),
		cmocka_unit_test(test_blanks_around_a_pasted_token_are_dropped),
		cmocka_unit_test(test_what_holds_no_token_is_refused),
		cmocka_unit_test(test_a_token_that_is_unsafe_to_pass_on_is_refused),
		cmocka_unit_test(test_the_header_has_a_limit),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
