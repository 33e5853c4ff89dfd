#include "unit.h"

#include "range.h"

#define assert_range(header, total, kind_, offset_, size_)       \
	do {                                                     \
		struct range range = range_parse(header, total); \
                                                                 \
		assert_int_equal(range.kind, kind_);             \
		assert_int_equal(range.offset, offset_);         \
		assert_int_equal(range.size, size_);             \
	} while (0)

/* The examples of RFC 9110, section 14.1.2. */
static void
test_the_three_forms_of_a_range(void **state)
{
	assert_range("bytes=0-499", 10000, RANGE_PART, 0, 500);
	assert_range("bytes=500-999", 10000, RANGE_PART, 500, 500);
	assert_range("bytes=-500", 10000, RANGE_PART, 9500, 500);
	assert_range("bytes=9500-", 10000, RANGE_PART, 9500, 500);
}

static void
test_a_range_is_cut_to_the_artifact(void **state)
{
	assert_range("Bytes=9-10", 10, RANGE_PART, 9, 1);
	assert_range("bytes=-11", 10, RANGE_PART, 0, 10);
	assert_range("bytes=1-99999999999999999999", 10, RANGE_PART, 1, 9);
	assert_range("bytes=-99999999999999999999", 10, RANGE_PART, 0, 10);
	assert_range("bytes=4294967296-", 5 * GiB, RANGE_PART, 4 * GiB, GiB);
}

static void
test_a_range_with_no_byte_in_it_is_unsatisfiable(void **state)
{
	assert_range("bytes=10-", 10, RANGE_UNSATISFIABLE, 0, 0);
	assert_range("bytes=-0", 10, RANGE_UNSATISFIABLE, 0, 0);
	assert_range("bytes=99999999999999999999-", 10, RANGE_UNSATISFIABLE, 0, 0);
	assert_range("bytes=0-", 0, RANGE_UNSATISFIABLE, 0, 0);
}

static void
test_anything_else_is_the_whole(void **state)
{
	static const char *const headers[] = { NULL, "", "bytes=", "bytes=-", "bytes=5",
		"bytes=5-4", "bytes=--1", "bytes=1-2x", "bytes=0-0,-1", "lines=1-2" };

	for (size_t i = 0; i < COUNT(headers); i++)
		assert_range(headers[i], 10, RANGE_WHOLE, 0, 10);
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_the_three_forms_of_a_range),
		cmocka_unit_test(test_a_range_is_cut_to_the_artifact),
		cmocka_unit_test(test_a_range_with_no_byte_in_it_is_unsatisfiable),
		cmocka_unit_test(test_anything_else_is_the_whole),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
