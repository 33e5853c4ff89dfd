/*
 * The settings: a file of NAME=value lines, overridden by the environment. They are loaded once,
 * before any thread starts, and only read after that. table.c defines each one.
 */
#ifndef LARDER_SETTINGS_H
#define LARDER_SETTINGS_H

#include "base/buf.h"

#define SETTINGS_INSTALLED SYSCONFDIR "/larder/larder.conf"

/* Text that is not set is NULL. Sizes are bytes, durations milliseconds. */
struct settings {
	const char *storage_dir, *data_dir, *cas_directory;
	int64_t storage_max_size, project_max_size, max_artifact_size;
	int64_t orphan_safety_window, orphan_scan_interval;
	double disk_high_watermark_percent, disk_target_percent;
	int64_t key_value_retention, key_value_max_db_size;
	bool key_value_shared;

	const char *server_url, *server_auth_path, *server_ca_cert_pem;
	int64_t auth_success_ttl, auth_failure_ttl, auth_outage_grace;
	const char *guardian_secret_key, *cache_token_public_key;
	const char *oauth_client_id, *oauth_client_secret;
	const char *tuist_cache_api_key, *public_host, *default_account, *default_project;
	const char *public_read, *asset_hosts; /* lists */

	const char *s3_bucket, *s3_xcode_cache_bucket, *s3_endpoint, *s3_host, *s3_region;
	const char *s3_prefix; /* with no slash at either end */
	const char *s3_server_side_encryption, *s3_kms_key_id;
	const char *s3_ca_cert_pem, *aws_ca_bundle;
	bool s3_virtual_host;
	int64_t s3_upload_interval, s3_concurrency, s3_part_size;
	int64_t s3_lookup_timeout, s3_stall_timeout, s3_renew_after;
	int64_t cluster_sync_interval; /* 0 if it is off */

	const char *s3_access_key_id, *s3_secret_access_key, *s3_session_token;
	const char *web_identity_token_file, *role_arn, *sts_endpoint;
	const char *container_full_uri, *container_relative_uri;
	const char *container_token, *container_token_file;
	bool s3_instance_role;
	const char *instance_metadata_endpoint;

	const char *https_proxy, *http_proxy, *all_proxy, *no_proxy;
	const char *ssl_cert_file, *ssl_cert_dir;

	int64_t fcgi_processes, fcgi_threads, upload_idle_timeout, shutdown_timeout;
	int64_t multipart_idle_timeout, multipart_max_sessions;
	int64_t log_level, log_target;
};

extern struct settings settings;

/*
 * Fills `settings`. A NULL path means the installed file, which may be absent. On false, `error`
 * says where the fault is and what is allowed. `notice` gets at most one line, of ignored names.
 */
bool settings_load(const char *path, struct buf *error, struct buf *notice);

/* Is this an item of a list, which is in lower case with commas between? `list` may be NULL. */
bool settings_list_has(const char *list, const char *item, size_t length);

/* The file that was read, or NULL. */
const char *settings_path(void);

#endif
