/* HS512 and the claims. tests/e2e/test_jwt.py has ES256, with tokens that PyJWT makes. */
#include "unit.h"

#include <inttypes.h>

#include "auth/jwt.h"
#include "base/clock.h"
#include "settings/settings.h"
#include "sign.h"

#define SECRET "secret"
#define HS512 "{\"alg\":\"HS512\"}"

static const struct project project = { "acme/app" };
static struct buf token;

/* `claims` has ' in place of ". */
static struct jwt
examine(const char *header, const char *claims, const char *secret)
{
	char *json = xstrdup(claims);

	for (char *at = json; (at = strchr(at, '\'')) != NULL;)
		*at = '"';
	begin_token(&token, header, json);
	sign_hs512(&token, secret);
	free(json);
	settings.guardian_secret_key = SECRET;
	return jwt_examine(token.data, &project);
}

#define assert_verdicts(claims, read, write)                                      \
	do {                                                                      \
		struct jwt jwt = examine(HS512, claims, SECRET);                  \
                                                                                  \
		assert_true(jwt.is_verified);                                     \
		assert_int_equal(jwt.verdicts.of[ACTION_READ], VERDICT_##read);   \
		assert_int_equal(jwt.verdicts.of[ACTION_WRITE], VERDICT_##write); \
	} while (0)

static void
test_write_implies_read_and_not_the_reverse(void **state)
{
	assert_verdicts("{'cache_grants':{'project':{'write':['acme/app']}}}", ALLOWED, ALLOWED);
	assert_verdicts("{'cache_grants':{'project':{'read':['Acme/App']}}}", ALLOWED, FORBIDDEN);
}

static void
test_only_the_whole_name_in_a_project_grant_counts(void **state)
{
	assert_verdicts("{'cache_grants':{'account':{'write':['acme','acme/app']}}}", NONE, NONE);
	assert_verdicts("{'cache_grants':{'project':{'write':'acme/app'}}}", NONE, NONE);
	assert_verdicts(
	    "{'projects':['acme','acme/ap','acme/app2','acme/app\\u0000','*',7,null]}", NONE, NONE);
}

static void
test_projects_count_only_without_grants(void **state)
{
	assert_verdicts("{'projects':['a/b','acme/app']}", ALLOWED, ALLOWED);
	assert_verdicts("{'projects':['acme/app'],'cache_grants':{}}", NONE, NONE);
}

static void
test_a_cache_token_is_judged_here_alone(void **state)
{
	assert_verdicts("{'typ':'cache','cache_grants':{}}", FORBIDDEN, FORBIDDEN);
}

static void
test_an_unpaid_account_is_told_so(void **state)
{
	assert_verdicts("{'cache_grants':{},'cache_payment_required':['ACME']}", UNPAID, UNPAID);
	assert_verdicts("{'cache_grants':{},'cache_payment_required':['acme2']}", NONE, NONE);
}

static bool
is_good_with(const char *claim, int64_t from_now)
{
	char claims[64];

	text_format(
	    claims, sizeof(claims), "{'%s':%" PRId64 "}", claim, (clock_wall() + from_now) / 1000);
	return examine(HS512, claims, SECRET).is_verified;
}

static void
test_a_token_is_good_only_in_its_time(void **state)
{
	assert_true(is_good_with("exp", MINUTES));
	assert_false(is_good_with("exp", 0));
	assert_true(is_good_with("nbf", 30 * SECONDS));
	assert_false(is_good_with("nbf", 5 * MINUTES));
	assert_int_equal(examine(HS512, "{'exp':4000000000.5}", SECRET).expires_at, 4000000000500);
	assert_int_equal(examine(HS512, "{'exp':1e300}", SECRET).expires_at, INT64_MAX);
}

static void
test_malformed_claims_let_nobody_in(void **state)
{
	static const char *const claims[] = { "", "[]", "{", "{'exp':'4000000000'}", "{'exp':null}",
		"{'exp':-1}", "{'nbf':'0'}" };

	for (size_t i = 0; i < COUNT(claims); i++)
		assert_false(examine(HS512, claims[i], SECRET).is_verified);
}

static void
test_the_secret_serves_only_hs512(void **state)
{
	static const char *const headers[] = { "", "{}", "{\"alg\":\"none\"}",
		"{\"alg\":\"HS256\"}", "{\"alg\":\"hs512\"}", "{\"alg\":\"ES256\"}",
		"{\"alg\":\"HS512\",\"crit\":[\"b64\"]}" };

	for (size_t i = 0; i < COUNT(headers); i++)
		assert_false(examine(headers[i], "{'iss':'tuist'}", SECRET).is_verified);
	assert_false(examine(HS512, "{}", "another").is_verified);

	examine(HS512, "{}", "");
	settings.guardian_secret_key = NULL;
	assert_false(jwt_examine(token.data, &project).is_verified);
}

static void
test_a_token_that_is_changed_or_cut_is_not_verified(void **state)
{
	assert_true(examine(HS512, "{'projects':['acme/app']}", SECRET).is_verified);
	while (token.size > 0) {
		buf_truncate(&token, token.size - 1);
		assert_false(jwt_examine(token.data, &project).is_verified);
	}

	/* The last character has bits to spare. */
	examine(HS512, "{'projects':['acme/app']}", SECRET);
	for (char *at = token.data; at[1] != '\0'; at++) {
		*at ^= 1;
		assert_int_equal(
		    jwt_examine(token.data, &project).verdicts.of[ACTION_READ], VERDICT_NONE);
		*at ^= 1;
	}
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_write_implies_read_and_not_the_reverse),
		cmocka_unit_test(test_only_the_whole_name_in_a_project_grant_counts),
		cmocka_unit_test(test_projects_count_only_without_grants),
		cmocka_unit_test(test_a_cache_token_is_judged_here_alone),
		cmocka_unit_test(test_an_unpaid_account_is_told_so),
		cmocka_unit_test(test_a_token_is_good_only_in_its_time),
		cmocka_unit_test(test_malformed_claims_let_nobody_in),
		cmocka_unit_test(test_the_secret_serves_only_hs512),
		cmocka_unit_test(test_a_token_that_is_changed_or_cut_is_not_verified),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
