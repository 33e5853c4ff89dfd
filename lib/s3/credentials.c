#include "s3/credentials.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <time.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/json.h"
#include "base/text.h"
#include "base/thread.h"
#include "http.h"
#include "log.h"
#include "s3/xml.h"
#include "settings/settings.h"

#define CALL_TIMEOUT (3 * SECONDS)
#define RENEW_AHEAD (10 * MINUTES)
#define RETRY_AFTER (2 * SECONDS)
#define RETRY_AFTER_MAX MINUTES
#define CONTAINER_AGENT "http://169.254.170.2"

/* A role's keys, as its service gave them. */
struct lease {
	struct credentials keys;
	struct buf expiration;
};

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t renewed = PTHREAD_COND_INITIALIZER;
static struct credentials current;
static int64_t expires_at, renew_at, tried_at; /* on the steady clock */
static int64_t retry_after = RETRY_AFTER;
static bool is_renewing;

static bool
fetch(struct http_call *call, const char *method, const char *source)
{
	call->method = method;
	call->timeout = CALL_TIMEOUT;
	call->ca_pem = settings.s3_ca_cert_pem;
	call->ca_file = settings.aws_ca_bundle;
	http_run(call, 1);

	/* A bucket with a private authority may still take its keys from a public service. */
	if (call->is_untrusted && (call->ca_pem != NULL || call->ca_file != NULL)) {
		call->ca_pem = call->ca_file = NULL;
		call->error[0] = '\0';
		http_run(call, 1);
	}
	if (call->status == 0)
		log_error("cannot get S3 credentials from %s: %s", source, call->error);
	else if (call->status != 200)
		log_error("cannot get S3 credentials: %s answered %d", source, call->status);
	return call->status == 200;
}

/* Token files are rotated, so they are read anew for each use. */
static const char *
read_token(struct buf *text, const char *path)
{
	if (file_load(text, AT_FDCWD, path, 64 * KiB))
		return text_trim(text->data);
	log_error("cannot get S3 credentials: %s: %s", path, strerror(errno));
	return NULL;
}

static void
lease_from_web_identity(struct lease *lease)
{
	struct http_call call = { 0 };
	struct buf file = { 0 }, form = { 0 };
	const char *token = read_token(&file, settings.web_identity_token_file);

	if (token == NULL)
		goto done;
	if (settings.sts_endpoint != NULL)
		buf_printf(&call.url, "%s/", settings.sts_endpoint);
	else
		buf_printf(&call.url, "https://sts.%s.amazonaws.com/", settings.s3_region);
	buf_puts(
	    &form, "Action=AssumeRoleWithWebIdentity&Version=2011-06-15&RoleSessionName=larder");
	buf_puts(&form, "&RoleArn=");
	percent_encode(&form, settings.role_arn, "");
	buf_puts(&form, "&WebIdentityToken=");
	percent_encode(&form, token, "");
	http_header(&call, "Content-Type: application/x-www-form-urlencoded");
	call.body = (struct http_body){ .data = form.data, .size = (int64_t)form.size };
	if (fetch(&call, "POST", "STS")) {
		xml_find(&lease->keys.key_id, &call.reply, "AccessKeyId");
		xml_find(&lease->keys.secret, &call.reply, "SecretAccessKey");
		xml_find(&lease->keys.session_token, &call.reply, "SessionToken");
		xml_find(&lease->expiration, &call.reply, "Expiration");
	}
done:
	http_free(&call);
	buf_free(&form);
	buf_free(&file);
}

/* The container agent and the instance metadata service answer in the same form. */
static void
lease_from_json(struct lease *lease, const struct buf *reply)
{
	static const char *const names[] = { "AccessKeyId", "SecretAccessKey", "Token",
		"Expiration" };
	struct buf *const fields[] = { &lease->keys.key_id, &lease->keys.secret,
		&lease->keys.session_token, &lease->expiration };
	json_object *object = json_parse(reply->data, reply->size);

	for (size_t i = 0; i < COUNT(names); i++)
		if (json_member_text(object, names[i]) != NULL)
			buf_puts(fields[i], json_member_text(object, names[i]));
	json_object_put(object);
}

static void
lease_from_container(struct lease *lease)
{
	struct http_call call = { .is_direct = true };
	struct buf file = { 0 };
	const char *token = settings.container_token;

	if (settings.container_token_file != NULL &&
	    (token = read_token(&file, settings.container_token_file)) == NULL)
		goto done;
	if (settings.container_relative_uri != NULL)
		buf_printf(&call.url, CONTAINER_AGENT "%s", settings.container_relative_uri);
	else
		buf_puts(&call.url, settings.container_full_uri);
	if (token != NULL)
		http_header(&call, "Authorization: %s", token);
	if (fetch(&call, "GET", "the container agent"))
		lease_from_json(lease, &call.reply);
done:
	http_free(&call);
	buf_free(&file);
}

static bool
ask_instance(struct http_call *call, const char *session, const char *role)
{
	buf_printf(&call->url, "%s/latest/meta-data/iam/security-credentials/",
	    settings.instance_metadata_endpoint);
	percent_encode(&call->url, role, "+=,@");
	http_header(call, "X-aws-ec2-metadata-token: %s", session);
	call->is_direct = true;
	return fetch(call, "GET", "the instance metadata service") && call->reply.size > 0;
}

static void
lease_from_instance(struct lease *lease)
{
	struct http_call session = { .is_direct = true }, role = { 0 }, keys = { 0 };

	buf_printf(&session.url, "%s/latest/api/token", settings.instance_metadata_endpoint);
	http_header(&session, "X-aws-ec2-metadata-token-ttl-seconds: 60");
	if (fetch(&session, "PUT", "the instance metadata service") &&
	    ask_instance(&role, buf_text(&session.reply), "") &&
	    ask_instance(&keys, buf_text(&session.reply), text_trim(role.reply.data)))
		lease_from_json(lease, &keys.reply);
	http_free(&keys);
	http_free(&role);
	http_free(&session);
}

/* Reads an RFC 3339 time. One with no offset is in UTC. */
static bool
parse_time(const char *text, int64_t *time)
{
	struct tm fields = { 0 }, zone = { 0 };
	const char *rest = strptime(text, "%Y-%m-%dT%H:%M:%S", &fields);

	if (rest == NULL)
		return false;
	rest += strspn(rest, ".0123456789 ");
	if ((*rest == '+' || *rest == '-') && strptime(rest, "%z", &zone) == NULL)
		return false;
	*time = (timegm(&fields) - zone.tm_gmtoff) * SECONDS;
	return true;
}

static bool
uses_container(void)
{
	return settings.container_relative_uri != NULL || settings.container_full_uri != NULL;
}

static bool
uses_instance(void)
{
	return settings.web_identity_token_file == NULL && !uses_container();
}

/* Asks the role's service for keys. `life` is the time until they expire, and may be negative. */
static bool
lease_take(struct lease *lease, int64_t *life)
{
	int64_t expiry;

	if (settings.web_identity_token_file != NULL)
		lease_from_web_identity(lease);
	else if (uses_container())
		lease_from_container(lease);
	else
		lease_from_instance(lease);

	if (lease->keys.key_id.size == 0 || lease->keys.secret.size == 0 ||
	    !parse_time(buf_text(&lease->expiration), &expiry))
		return false;
	*life = expiry - clock_wall();
	return true;
}

/* Called with the mutex, which it drops meanwhile: other threads go on with the old keys. */
static void
renew(void)
{
	struct lease lease = { 0 };
	int64_t life = 0;

	is_renewing = true;
	pthread_mutex_unlock(&mutex);
	bool has_keys = lease_take(&lease, &life);
	pthread_mutex_lock(&mutex);

	/* While the metadata service is impaired, AWS accepts an instance's keys past their expiry.
	 */
	tried_at = clock_steady();
	if (has_keys && (life > 0 || uses_instance())) {
		credentials_free(&current);
		current = lease.keys;
		expires_at = uses_instance() ? INT64_MAX : tried_at + life;
	} else {
		credentials_free(&lease.keys);
	}

	if (life > 0) {
		renew_at = tried_at + life - min64(life / 2, RENEW_AHEAD);
		retry_after = RETRY_AFTER;
	} else if (tried_at < expires_at) {
		/* Each try holds up a request, so they get rarer while the old keys work. */
		log_warning("the role gave no fresh S3 credentials; going on with the old ones");
		renew_at = min64(tried_at + retry_after, expires_at);
		retry_after = min64(2 * retry_after, RETRY_AFTER_MAX);
	} else {
		log_error("the role gave no S3 credentials that are still good");
		renew_at = tried_at + RETRY_AFTER;
	}
	buf_free(&lease.expiration);
	is_renewing = false;
	pthread_cond_broadcast(&renewed);
}

static void
fill(struct credentials *copy, const char *key_id, const char *secret, const char *session_token)
{
	buf_puts(&copy->key_id, key_id);
	buf_puts(&copy->secret, secret);
	if (session_token != NULL)
		buf_puts(&copy->session_token, session_token);
}

bool
credentials_get(struct credentials *copy)
{
	if (settings.s3_access_key_id != NULL) {
		fill(copy, settings.s3_access_key_id, settings.s3_secret_access_key,
		    settings.s3_session_token);
		return true;
	}

	thread_will_wait();
	pthread_mutex_lock(&mutex);
	if (!is_renewing && clock_steady() >= renew_at)
		renew();
	while (is_renewing && clock_steady() >= expires_at)
		pthread_cond_wait(&renewed, &mutex);

	bool is_good = clock_steady() < expires_at;
	if (is_good)
		fill(copy, current.key_id.data, current.secret.data, current.session_token.data);
	pthread_mutex_unlock(&mutex);
	return is_good;
}

void
credentials_renew_soon(void)
{
	pthread_mutex_lock(&mutex);
	renew_at = min64(renew_at, tried_at + RETRY_AFTER);
	pthread_mutex_unlock(&mutex);
}

void
credentials_free(struct credentials *credentials)
{
	buf_free(&credentials->key_id);
	buf_free(&credentials->secret);
	buf_free(&credentials->session_token);
}
