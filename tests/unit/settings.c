#include "unit.h"

#include <stdio.h>
#include <unistd.h>

#include "base/clock.h"
#include "log.h"
#include "settings/settings.h"

static struct buf error, notice;

static void
write_file(const char *path, const char *text)
{
	FILE *file = fopen(path, "w");

	assert_non_null(file);
	fputs(text, file);
	assert_int_equal(fclose(file), 0);
}

/* Returns the error, which is empty if there is none. */
static const char *
load(const char *text)
{
	buf_free(&error);
	buf_free(&notice);
	write_file("conf", text);

	bool is_loaded = settings_load("conf", &error, &notice);
	assert_int_equal(is_loaded, error.size == 0);
	clearenv();
	return buf_text(&error);
}

#define assert_loads(text, field, expected)                 \
	do {                                                \
		assert_string_equal(load(text), "");        \
		assert_int_equal(settings.field, expected); \
	} while (0)

static void
test_an_empty_file_gives_the_defaults(void **state)
{
	assert_loads("", max_artifact_size, 2 * GiB);
	assert_int_equal(settings.auth_success_ttl, 10 * MINUTES);
	assert_int_equal(settings.auth_failure_ttl, 3 * SECONDS);
	assert_int_equal(settings.auth_outage_grace, 25 * MINUTES);
	assert_null(settings.server_url);
	assert_null(settings.s3_bucket);
}

static void
test_projects_and_lists_of_them(void **state)
{
	assert_string_equal(load("PUBLIC_READ=Acme, other/app\nDEFAULT_PROJECT=acme/app"), "");
	assert_true(settings_list_has(settings.public_read, "acme", 4));
	assert_true(settings_list_has(settings.public_read, "other/app", 9));
	assert_false(settings_list_has(settings.public_read, "other", 5));
	assert_contains(load("PUBLIC_READ=acme/*"), "a list of accounts and projects");
	assert_contains(load("PUBLIC_READ=acme/"), "a list of accounts and projects");
	assert_string_equal(load("ASSET_HOSTS=a.example *.b.example:8080,[::1]"), "");
	assert_contains(load("ASSET_HOSTS=*"), "a list of hosts");
	assert_contains(load("ASSET_HOSTS=https://a.example"), "a list of hosts");
	assert_contains(load("DEFAULT_PROJECT=app"), "ACCOUNT/PROJECT");
	assert_contains(load("DEFAULT_PROJECT=a/b/c"), "ACCOUNT/PROJECT");
}

static void
test_sizes_and_durations_have_units(void **state)
{
	assert_loads("MAX_ARTIFACT_SIZE=1000", max_artifact_size, 1000);
	assert_loads("MAX_ARTIFACT_SIZE=500M", max_artifact_size, 500 * MiB);
	assert_loads("MAX_ARTIFACT_SIZE=500MB", max_artifact_size, 500000000);
	assert_loads("MAX_ARTIFACT_SIZE=1.5 gib", max_artifact_size, 3 * GiB / 2);
	assert_loads("AUTH_SUCCESS_TTL=90", auth_success_ttl, 90 * SECONDS);
	assert_loads("AUTH_SUCCESS_TTL=250ms", auth_success_ttl, 250);
	assert_loads("AUTH_SUCCESS_TTL=1.5h", auth_success_ttl, 90 * MINUTES);
	assert_loads("KEY_VALUE_RETENTION=30d", key_value_retention, 30 * DAYS);
}

static void
test_flags_choices_percentages_and_urls(void **state)
{
	assert_loads("S3_VIRTUAL_HOST=Yes", s3_virtual_host, true);
	assert_loads("S3_VIRTUAL_HOST=0", s3_virtual_host, false);
	assert_loads("LOG_LEVEL=DEBUG", log_level, LOG_LEVEL_DEBUG);
	assert_loads("DISK_TARGET_PERCENT=12.5%", disk_target_percent == 12.5, true);
	assert_string_equal(load("SERVER_URL=https://tuist.example/"), "");
	assert_string_equal(settings.server_url, "https://tuist.example");
}

static void
test_the_environment_wins_and_then_the_last_line(void **state)
{
	assert_loads("FCGI_PROCESSES=3\nFCGI_PROCESSES=4", fcgi_processes, 4);
	setenv("FCGI_PROCESSES", "5", 1);
	assert_loads("FCGI_PROCESSES=3", fcgi_processes, 5);
	setenv("FCGI_PROCESSES", "", 1);
	assert_loads("FCGI_PROCESSES=3", fcgi_processes, 2);
}

static void
test_an_alias_is_read_if_the_name_is_not_set(void **state)
{
	assert_string_equal(load("AWS_REGION=eu-west-1"), "");
	assert_string_equal(settings.s3_region, "eu-west-1");
	assert_string_equal(load("S3_REGION=auto\nAWS_REGION=eu-west-1"), "");
	assert_string_equal(settings.s3_region, "auto");
	setenv("AWS_REGION", "eu-west-1", 1);
	assert_string_equal(load("S3_REGION=auto"), "");
	assert_string_equal(settings.s3_region, "auto");
}

static void
export_aws_keys(void)
{
	setenv("AWS_ACCESS_KEY_ID", "their-id", 1);
	setenv("AWS_SECRET_ACCESS_KEY", "their-secret", 1);
	setenv("AWS_SESSION_TOKEN", "their-token", 1);
}

static void
test_a_key_its_secret_and_its_token_are_one_set(void **state)
{
	export_aws_keys();
	assert_string_equal(load("S3_ACCESS_KEY_ID=id\nS3_SECRET_ACCESS_KEY=secret"), "");
	assert_string_equal(settings.s3_access_key_id, "id");
	assert_string_equal(settings.s3_secret_access_key, "secret");
	assert_null(settings.s3_session_token);

	export_aws_keys();
	assert_string_equal(load("S3_SESSION_TOKEN=stale"), "");
	assert_string_equal(settings.s3_secret_access_key, "their-secret");
	assert_string_equal(settings.s3_session_token, "their-token");

	setenv("AWS_SESSION_TOKEN", "their-token", 1);
	assert_string_equal(load("AWS_ACCESS_KEY_ID=id\nAWS_SECRET_ACCESS_KEY=secret"), "");
	assert_string_equal(settings.s3_secret_access_key, "secret");
	assert_null(settings.s3_session_token);

	setenv("AWS_SECRET_ACCESS_KEY", "secret", 1);
	assert_string_equal(load("AWS_ACCESS_KEY_ID=id"), "");
	assert_string_equal(settings.s3_secret_access_key, "secret");

	export_aws_keys();
	assert_string_equal(load("S3_BUCKET=b\nS3_HOST=h\nS3_ACCESS_KEY_ID=id"),
	    "conf:3: S3_ACCESS_KEY_ID needs S3_SECRET_ACCESS_KEY");
}

static void
test_a_prefix_is_a_plain_path(void **state)
{
	static const char *const lines[] = { "S3_PREFIX=/", "S3_PREFIX=a//b", "S3_PREFIX=a/../b",
		"S3_PREFIX=..", "S3_PREFIX=a b", "S3_PREFIX=s3://bucket/a", "S3_PREFIX=a/*",
		"S3_PREFIX=0123456789/0123456789/0123456789/01234567" };

	assert_string_equal(load("S3_PREFIX=/team=ci/larder/"), "");
	assert_string_equal(settings.s3_prefix, "team=ci/larder");
	for (size_t i = 0; i < COUNT(lines); i++)
		assert_contains(load(lines[i]), "S3_PREFIX must be ");
}

static void
test_proxies_are_spelled_as_for_curl(void **state)
{
	assert_string_equal(load("HTTPS_PROXY=a:1\nHTTP_PROXY=b:2\nno_proxy=c\nNO_PROXY=d"), "");
	assert_string_equal(settings.https_proxy, "a:1");
	assert_null(settings.http_proxy);
	assert_string_equal(settings.no_proxy, "c");
	assert_contains(buf_text(&notice), "mean nothing here: HTTP_PROXY");
}

static void
test_a_secret_may_come_from_a_file(void **state)
{
	write_file("secret", "s3cr3t\r\n");
	assert_string_equal(load("GUARDIAN_SECRET_KEY_FILE=secret"), "");
	assert_string_equal(settings.guardian_secret_key, "s3cr3t");
	write_file("secret", "\xef\xbb\xbfs3cr3t");
	assert_string_equal(load("GUARDIAN_SECRET_KEY_FILE=secret"), "");
	assert_string_equal(settings.guardian_secret_key, "s3cr3t");
	assert_string_equal(load("GUARDIAN_SECRET_KEY_FILE=absent"),
	    "conf:1: GUARDIAN_SECRET_KEY_FILE: cannot read absent: No such file or directory");
	write_file("secret", "");
	assert_contains(load("GUARDIAN_SECRET_KEY_FILE=secret"), "it is empty");
}

static void
test_a_pem_may_be_on_one_line(void **state)
{
	assert_string_equal(load("S3_CA_CERT_PEM=-----BEGIN X-----\\nAA\\n-----END X-----"), "");
	assert_string_equal(settings.s3_ca_cert_pem, "-----BEGIN X-----\nAA\n-----END X-----");
}

static void
test_an_error_has_the_place_the_name_and_what_is_allowed(void **state)
{
	assert_string_equal(load("\n\nFCGI_PROCESSES=65"),
	    "conf:3: FCGI_PROCESSES must be a whole number, at least 1 and at most 64, not \"65\"");
	assert_string_equal(load("LOG_TARGET=file"),
	    "conf:1: LOG_TARGET must be one of stderr, syslog, not \"file\"");
	setenv("AUTH_FAILURE_TTL", "soon", 1);
	assert_string_equal(load(""),
	    "environment: AUTH_FAILURE_TTL must be a duration such as 30s, 10m or 30d, not \"soon\"");
}

static void
test_a_doubtful_value_is_not_guessed_at(void **state)
{
	static const char *const lines[] = { "MAX_ARTIFACT_SIZE=1,5G", "MAX_ARTIFACT_SIZE=1.000",
		"MAX_ARTIFACT_SIZE=-1", "MAX_ARTIFACT_SIZE=1e9", "MAX_ARTIFACT_SIZE=0x10",
		"STORAGE_MAX_SIZE=99999999T", "AUTH_SUCCESS_TTL=1h30m", "KEY_VALUE_RETENTION=6M",
		"FCGI_THREADS=8.5", "DISK_TARGET_PERCENT=101", "DISK_TARGET_PERCENT=nan",
		"S3_VIRTUAL_HOST=maybe", "CAS_DIRECTORY=..", "CAS_DIRECTORY=a/b",
		"SERVER_URL=tuist.example", "SERVER_URL=https://", "SERVER_URL=https://a?b",
		"S3_HOST=http://a", "SERVER_AUTH_PATH=api", "STORAGE_DIR=' '", "STORAGE_DIR=\xe9" };

	for (size_t i = 0; i < COUNT(lines); i++)
		if (strstr(load(lines[i]), " must be ") == NULL)
			fail_msg("%s: \"%s\"", lines[i], buf_text(&error));
}

static void
test_no_error_shows_a_secret(void **state)
{
	static const char *const lines[] = { "GUARDIAN_SECRET_KEY='s3cr3t\nmore'",
		"GUARDIAN_SECRET_KEY='s3cr3t", "GUARDIAN_SECRET_KEX=s3cr3t", "s3cr3t",
		"CACHE_TOKEN_PUBLIC_KEY=s3cr3t", "SERVER_URL=https://me:s3cr3t@tuist.example" };

	for (size_t i = 0; i < COUNT(lines); i++) {
		assert_contains(load(lines[i]), "conf:1: ");
		assert_null(strstr(error.data, "s3cr3t"));
	}
}

static void
test_a_slip_in_a_name_stops_start_up(void **state)
{
	assert_string_equal(
	    load("S3_BUKET=b"), "conf:1: unknown setting S3_BUKET; did you mean S3_BUCKET?");
	assert_contains(load("storage_dir=/srv"), "did you mean STORAGE_DIR?");
}

static void
test_other_unknown_names_get_one_notice(void **state)
{
	assert_string_equal(load("PHX_HOST=a\nSECRET_KEY_BASE=b\nSTORAGE_DIRECTORY=c"), "");
	assert_string_equal(buf_text(&notice),
	    "conf: ignoring settings that mean nothing here: PHX_HOST, SECRET_KEY_BASE, "
	    "STORAGE_DIRECTORY (line 3; did you mean STORAGE_DIR?)");
}

static void
test_settings_are_checked_against_one_another(void **state)
{
	assert_string_equal(load("DISK_TARGET_PERCENT=85"),
	    "conf:1: DISK_TARGET_PERCENT must be below DISK_HIGH_WATERMARK_PERCENT");
	assert_string_equal(load("S3_BUCKET=b"), "conf:1: S3_BUCKET needs S3_ENDPOINT or S3_HOST");
	assert_contains(load("S3_BUCKET=b\nS3_HOST=h"), "needs S3_ACCESS_KEY_ID");
	assert_contains(load("S3_SERVER_SIDE_ENCRYPTION=kms"), "must be AES256, aws:kms or");
	assert_contains(load("S3_KMS_KEY_ID=k"), "needs S3_SERVER_SIDE_ENCRYPTION=aws:kms");
	assert_contains(load("KEY_VALUE_SHARED=true"), "needs S3_BUCKET");
	assert_contains(load("OAUTH_CLIENT_ID=id"), "needs OAUTH_CLIENT_SECRET and SERVER_URL");
}

static void
test_the_cas_cannot_share_a_folder_with_other_things(void **state)
{
	assert_string_equal(load("CAS_DIRECTORY=xcode"), "");
	assert_string_equal(settings.cas_directory, "xcode");
	assert_contains(load("CAS_DIRECTORY=keyvalue"), "conf:1: CAS_DIRECTORY must ");
	assert_contains(load("CAS_DIRECTORY=gradle"), "conf:1: CAS_DIRECTORY must ");
}

static char folder[] = "/tmp/larder-unit-XXXXXX";

static int
enter_folder(void **state)
{
	return mkdtemp(folder) != NULL && chdir(folder) == 0 ? clearenv() : -1;
}

static int
leave_folder(void **state)
{
	unlink("conf");
	unlink("secret");
	return rmdir(folder);
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_an_empty_file_gives_the_defaults),
		cmocka_unit_test(test_projects_and_lists_of_them),
		cmocka_unit_test(test_sizes_and_durations_have_units),
		cmocka_unit_test(test_flags_choices_percentages_and_urls),
		cmocka_unit_test(test_the_environment_wins_and_then_the_last_line),
		cmocka_unit_test(test_an_alias_is_read_if_the_name_is_not_set),
		cmocka_unit_test(test_a_key_its_secret_and_its_token_are_one_set),
		cmocka_unit_test(test_a_prefix_is_a_plain_path),
		cmocka_unit_test(test_proxies_are_spelled_as_for_curl),
		cmocka_unit_test(test_a_secret_may_come_from_a_file),
		cmocka_unit_test(test_a_pem_may_be_on_one_line),
		cmocka_unit_test(test_an_error_has_the_place_the_name_and_what_is_allowed),
		cmocka_unit_test(test_a_doubtful_value_is_not_guessed_at),
		cmocka_unit_test(test_no_error_shows_a_secret),
		cmocka_unit_test(test_a_slip_in_a_name_stops_start_up),
		cmocka_unit_test(test_other_unknown_names_get_one_notice),
		cmocka_unit_test(test_settings_are_checked_against_one_another),
		cmocka_unit_test(test_the_cas_cannot_share_a_folder_with_other_things),
	};

	return cmocka_run_group_tests(tests, enter_folder, leave_folder);
}
