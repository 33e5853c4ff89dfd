#include "issuer.h"

#include <arpa/inet.h>
#include <string.h>

#include <curl/curl.h>

#include "base/text.h"
#include "http.h"

#define DISCOVERY_PATH "/.well-known/openid-configuration"
#define REPLY_COST_MAX MiB

struct origin {
	char scheme[8], host[256], port[8];
};

static bool
copy_part(char *to, size_t room, CURLU *url, CURLUPart part)
{
	char *text = NULL;
	bool is_copied = curl_url_get(url, part, &text, CURLU_DEFAULT_PORT) == CURLUE_OK &&
	    text_copy(to, room, text);

	curl_free(text);
	return is_copied;
}

/* The URL is parsed by the library that will call it. */
static bool
find_origin(struct origin *origin, const char *text)
{
	CURLU *url = xcheck(curl_url());
	char *user = NULL;
	bool is_found = text != NULL && curl_url_set(url, CURLUPART_URL, text, 0) == CURLUE_OK &&
	    curl_url_get(url, CURLUPART_USER, &user, 0) == CURLUE_NO_USER &&
	    copy_part(origin->scheme, sizeof(origin->scheme), url, CURLUPART_SCHEME) &&
	    copy_part(origin->host, sizeof(origin->host), url, CURLUPART_HOST) &&
	    copy_part(origin->port, sizeof(origin->port), url, CURLUPART_PORT);

	curl_free(user);
	curl_url_cleanup(url);
	return is_found;
}

static bool
is_loopback(const char *host)
{
	unsigned char address[4];

	return text_equal(host, "localhost") || text_equal(host, "[::1]") ||
	    (inet_pton(AF_INET, host, address) == 1 && address[0] == 127);
}

bool
issuer_is_valid(const char *issuer)
{
	struct origin origin;

	return strpbrk(issuer, "?# ") == NULL && find_origin(&origin, issuer) &&
	    (text_after(issuer, "https://") != NULL ||
	        (text_after(issuer, "http://") != NULL && is_loopback(origin.host)));
}

static size_t
length_without_slash(const char *url)
{
	size_t length = strlen(url);

	return length - (length > 0 && url[length - 1] == '/');
}

bool
issuer_equal(const char *a, const char *b)
{
	return a != NULL && b != NULL && length_without_slash(a) == length_without_slash(b) &&
	    strncmp(a, b, length_without_slash(a)) == 0;
}

static bool
is_same_origin(const char *first, const char *second)
{
	struct origin a, b;

	return find_origin(&a, first) && find_origin(&b, second) &&
	    text_equal(a.scheme, b.scheme) && strcasecmp(a.host, b.host) == 0 &&
	    text_equal(a.port, b.port);
}

/* Loopback is never reached through a proxy, which could answer for it. */
static json_object *
get_object(const char *url, struct buf *error)
{
	struct json_filter filter = { .cost_max = REPLY_COST_MAX };
	struct origin origin;
	struct http_call call = { "GET",
		.is_direct = find_origin(&origin, url) && is_loopback(origin.host),
		.timeout = ISSUER_FETCH_TIME / 2, .sink = json_filter_add, .sink_arg = &filter };

	buf_puts(&call.url, url);
	http_header(&call, "Accept: application/json");
	http_run(&call, 1);

	json_object *reply = json_filter_end(&filter);
	if (call.status == 200 && reply != NULL) {
		http_free(&call);
		return reply;
	}
	if (filter.is_too_large)
		buf_printf(error, "%s is too large", url);
	else if (call.status == 0)
		buf_printf(error, "%s is unreachable: %s", url, call.error);
	else if (call.status != 200)
		buf_printf(error, "%s answered %d", url, call.status);
	else
		buf_printf(error, "%s is not a JSON object", url);
	json_object_put(reply);
	http_free(&call);
	return NULL;
}

static json_object *
follow(json_object *discovery, const char *issuer, struct buf *error)
{
	const char *named = json_member_text(discovery, "issuer"),
	           *url = json_member_text(discovery, "jwks_uri");
	json_object *set = NULL;

	if (!issuer_equal(named, issuer)) {
		buf_printf(
		    error, "its discovery document is for the issuer \"%.200s\"", named ?: "");
	} else if (!is_same_origin(url, issuer)) {
		buf_printf(error, "its jwks_uri, \"%.200s\", is not at the issuer's own address",
		    url ?: "");
	} else if ((set = get_object(url, error)) != NULL &&
	    json_length(json_member(set, "keys", json_type_array)) == 0) {
		buf_printf(error, "%s has no keys", url);
		json_object_put(set);
		set = NULL;
	}
	return set;
}

json_object *
issuer_fetch_keys(const char *issuer, struct buf *error)
{
	struct buf url = { 0 };

	buf_add(&url, issuer, length_without_slash(issuer));
	buf_puts(&url, DISCOVERY_PATH);

	json_object *discovery = get_object(url.data, error);
	json_object *set = discovery != NULL ? follow(discovery, issuer, error) : NULL;
	json_object_put(discovery);
	buf_free(&url);
	return set;
}
