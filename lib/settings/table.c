#include "settings/table.h"

#include <string.h>

#include "base/text.h"

struct settings settings;

#define SETTING(name_, type_, field_) \
	.name = #name_, .type = SETTING_##type_, .field = &settings.field_

/* docs/settings.md explains each row, and a test holds the two together. */
const struct setting setting_table[] = {
	{ SETTING(STORAGE_DIR, TEXT, storage_dir), LOCALSTATEDIR "/cache/larder" },
	{ SETTING(DATA_DIR, TEXT, data_dir), LOCALSTATEDIR "/lib/larder" },
	{ SETTING(CAS_DIRECTORY, WORD, cas_directory), "cas" },
	{ SETTING(STORAGE_MAX_SIZE, SIZE, storage_max_size), NULL, "64KiB" },
	{ SETTING(PROJECT_MAX_SIZE, SIZE, project_max_size), NULL, "64KiB" },
	{ SETTING(MAX_ARTIFACT_SIZE, SIZE, max_artifact_size), "2GiB", "1", "1TiB" },
	{ SETTING(DISK_HIGH_WATERMARK_PERCENT, PERCENT, disk_high_watermark_percent), "85" },
	{ SETTING(DISK_TARGET_PERCENT, PERCENT, disk_target_percent), "70" },
	{ SETTING(ORPHAN_SAFETY_WINDOW, DURATION, orphan_safety_window), "1h" },
	{ SETTING(ORPHAN_SCAN_INTERVAL, DURATION, orphan_scan_interval), "6h", "1s" },
	{ SETTING(KEY_VALUE_RETENTION, DURATION, key_value_retention), "30d", "1s" },
	{ SETTING(KEY_VALUE_MAX_DB_SIZE_BYTES, SIZE, key_value_max_db_size), "25GiB", "64KiB" },
	{ SETTING(KEY_VALUE_SHARED, FLAG, key_value_shared), "false" },

	{ SETTING(SERVER_URL, URL, server_url) },
	{ SETTING(SERVER_AUTH_PATH, URL_PATH, server_auth_path), "/api/projects" },
	{ SETTING(SERVER_CA_CERT_PEM, PEM, server_ca_cert_pem) },
	{ SETTING(AUTH_SUCCESS_TTL, DURATION, auth_success_ttl), "10m" },
	{ SETTING(AUTH_FAILURE_TTL, DURATION, auth_failure_ttl), "3s" },
	{ SETTING(AUTH_OUTAGE_GRACE, DURATION, auth_outage_grace), "25m" },
	{ SETTING(GUARDIAN_SECRET_KEY, SECRET, guardian_secret_key) },
	{ SETTING(CACHE_TOKEN_PUBLIC_KEY, PEM, cache_token_public_key) },
	{ SETTING(OAUTH_CLIENT_ID, TEXT, oauth_client_id) },
	{ SETTING(OAUTH_CLIENT_SECRET, SECRET, oauth_client_secret) },
	{ SETTING(TUIST_CACHE_API_KEY, SECRET, tuist_cache_api_key) },
	{ SETTING(PUBLIC_HOST, TEXT, public_host) },
	{ SETTING(DEFAULT_ACCOUNT, WORD, default_account) },
	{ SETTING(DEFAULT_PROJECT, PROJECT, default_project) },
	{ SETTING(PUBLIC_READ, SCOPES, public_read) },
	{ SETTING(ASSET_HOSTS, HOSTS, asset_hosts) },

	{ SETTING(S3_BUCKET, WORD, s3_bucket) },
	{ SETTING(S3_XCODE_CACHE_BUCKET, WORD, s3_xcode_cache_bucket) },
	{ SETTING(S3_PREFIX, PREFIX, s3_prefix) },
	{ SETTING(S3_ENDPOINT, URL, s3_endpoint) },
	{ SETTING(S3_HOST, HOST, s3_host) },
	{ SETTING(S3_REGION, WORD, s3_region), "us-east-1", .alias = "AWS_REGION" },
	{ SETTING(S3_VIRTUAL_HOST, FLAG, s3_virtual_host), "false" },
	{ SETTING(S3_CA_CERT_PEM, PEM, s3_ca_cert_pem) },
	{ SETTING(AWS_CA_BUNDLE, TEXT, aws_ca_bundle) },
	{ SETTING(S3_SERVER_SIDE_ENCRYPTION, TEXT, s3_server_side_encryption) },
	{ SETTING(S3_KMS_KEY_ID, TEXT, s3_kms_key_id) },
	{ SETTING(S3_UPLOAD_INTERVAL, DURATION, s3_upload_interval), "1m", "100ms" },
	{ SETTING(S3_CONCURRENCY, NUMBER, s3_concurrency), "64", "1", "256" },
	{ SETTING(S3_PART_SIZE, SIZE, s3_part_size), "16MiB", "5MiB", "5GiB" },
	{ SETTING(S3_LOOKUP_TIMEOUT, DURATION, s3_lookup_timeout), "3s", "100ms", "1m" },
	{ SETTING(S3_STALL_TIMEOUT, DURATION, s3_stall_timeout), "30s", "1s", "1h" },
	{ SETTING(S3_RENEW_AFTER, DURATION, s3_renew_after), "30d", "1s" },
	{ SETTING(CLUSTER_SYNC_INTERVAL, DURATION, cluster_sync_interval), NULL, "100ms", "1h" },

	{ SETTING(S3_ACCESS_KEY_ID, SECRET, s3_access_key_id), .alias = "AWS_ACCESS_KEY_ID" },
	{ SETTING(S3_SECRET_ACCESS_KEY, SECRET, s3_secret_access_key),
	    .alias = "AWS_SECRET_ACCESS_KEY", .tie = TIE_SPELLING },
	{ SETTING(S3_SESSION_TOKEN, SECRET, s3_session_token), .alias = "AWS_SESSION_TOKEN",
	    .tie = TIE_PLACE },
	{ SETTING(AWS_WEB_IDENTITY_TOKEN_FILE, TEXT, web_identity_token_file) },
	{ SETTING(AWS_ROLE_ARN, TEXT, role_arn) },
	{ SETTING(AWS_ENDPOINT_URL_STS, URL, sts_endpoint) },
	{ SETTING(AWS_CONTAINER_CREDENTIALS_FULL_URI, URL, container_full_uri) },
	{ SETTING(AWS_CONTAINER_CREDENTIALS_RELATIVE_URI, URL_PATH, container_relative_uri) },
	{ SETTING(AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE, TEXT, container_token_file) },
	{ SETTING(AWS_CONTAINER_AUTHORIZATION_TOKEN, SECRET, container_token) },
	{ SETTING(S3_INSTANCE_ROLE, FLAG, s3_instance_role), "false" },
	{ SETTING(AWS_EC2_METADATA_SERVICE_ENDPOINT, URL, instance_metadata_endpoint),
	    "http://169.254.169.254" },

	/* Spelled as curl reads them. A proxy's URL may hold a password. */
	{ SETTING(https_proxy, SECRET, https_proxy), .alias = "HTTPS_PROXY" },
	{ SETTING(http_proxy, SECRET, http_proxy) },
	{ SETTING(all_proxy, SECRET, all_proxy), .alias = "ALL_PROXY" },
	{ SETTING(no_proxy, TEXT, no_proxy), .alias = "NO_PROXY" },
	{ SETTING(SSL_CERT_FILE, TEXT, ssl_cert_file) },
	{ SETTING(SSL_CERT_DIR, TEXT, ssl_cert_dir) },

	{ SETTING(FCGI_PROCESSES, NUMBER, fcgi_processes), "2", "1", "64" },
	{ SETTING(FCGI_THREADS, NUMBER, fcgi_threads), "512", "4", "4096" },
	{ SETTING(UPLOAD_IDLE_TIMEOUT, DURATION, upload_idle_timeout), "1m", "100ms", "1h" },
	{ SETTING(SHUTDOWN_TIMEOUT, DURATION, shutdown_timeout), "1m" },
	{ SETTING(MULTIPART_IDLE_TIMEOUT, DURATION, multipart_idle_timeout), "5m", "1s" },
	{ SETTING(MULTIPART_MAX_SESSIONS, NUMBER, multipart_max_sessions), "4096", "1" },
	{ SETTING(LOG_LEVEL, CHOICE, log_level), "info", .choices = "error, warning, info, debug" },
	{ SETTING(LOG_TARGET, CHOICE, log_target), "stderr", .choices = "stderr, syslog" },
};

const size_t setting_count = COUNT(setting_table);

bool
settings_list_has(const char *list, const char *item, size_t length)
{
	while (list != NULL && *list != '\0') {
		size_t size = strcspn(list, ",");

		if (size == length && strncmp(list, item, length) == 0)
			return true;
		list += size + (list[size] == ',');
	}
	return false;
}

bool
setting_is_foreign(const char *name)
{
	static const char *const prefixes[] = { "APPSIGNAL_", "DEPLOY_ENV", "DISTRIBUTED_KV_",
		"FTP_PROXY", "ftp_proxy", "HTTP_PROXY", "KEY_VALUE_DATABASE_",
		"KEY_VALUE_EVICTION_", "KEY_VALUE_MAINTENANCE_", "KEY_VALUE_MODE",
		"KEY_VALUE_POOL_", "KEY_VALUE_READ_", "OBAN_", "OTEL_", "PHX_", "POOL_SIZE", "PORT",
		"REGISTRY_", "S3_PROTOCOL", "S3_REGISTRY_", "SECRET_KEY_BASE", "SENTRY_" };

	for (size_t i = 0; i < COUNT(prefixes); i++)
		if (text_after(name, prefixes[i]) != NULL)
			return true;
	return false;
}
