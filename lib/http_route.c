#include "http_route.h"

#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "base/file.h"
#include "base/text.h"
#include "settings/settings.h"

static bool
is_https(const char *url)
{
	return strncasecmp(url, "https://", strlen("https://")) == 0;
}

/* The proxy for the call's scheme, or NULL. libcurl applies no_proxy to it. */
static const char *
proxy_for(const struct http_call *call)
{
	const char *proxy =
	    is_https(buf_text(&call->url)) ? settings.https_proxy : settings.http_proxy;

	if (call->is_direct)
		return NULL;
	return proxy != NULL ? proxy : settings.all_proxy;
}

/* Empty strings keep libcurl from reading the environment, which the settings have done. */
void
route_set_proxy(CURL *curl, const struct http_call *call)
{
	const char *proxy = proxy_for(call);

	curl_easy_setopt(curl, CURLOPT_PROXY, proxy != NULL ? proxy : "");
	curl_easy_setopt(curl, CURLOPT_NOPROXY, settings.no_proxy != NULL ? settings.no_proxy : "");
	if (settings.ssl_cert_file != NULL)
		curl_easy_setopt(curl, CURLOPT_PROXY_CAINFO, settings.ssl_cert_file);
	if (settings.ssl_cert_dir != NULL)
		curl_easy_setopt(curl, CURLOPT_PROXY_CAPATH, settings.ssl_cert_dir);
}

static long
port_of(const char *url, long plain_default)
{
	CURLU *parsed = xcheck(curl_url());
	long port = is_https(url) ? 443 : plain_default;
	char *text = NULL;

	if (curl_url_set(parsed, CURLUPART_URL, url,
	        CURLU_GUESS_SCHEME | CURLU_NON_SUPPORT_SCHEME) == CURLUE_OK &&
	    curl_url_get(parsed, CURLUPART_PORT, &text, 0) == CURLUE_OK)
		port = strtol(text, NULL, 10);
	curl_free(text);
	curl_url_cleanup(parsed);
	return port;
}

/* Before 8.7, libcurl does not tell whether no_proxy matched. The port does, unless it is shared.
 */
bool
route_was_direct(const struct http_call *call, long port)
{
	const char *proxy = proxy_for(call);

	return proxy == NULL ||
	    (port == port_of(buf_text(&call->url), 80) && port != port_of(proxy, 1080));
}

/*
 * A parsed copy of the system's bundle takes over a megabyte for each connection. From the system's
 * folder only the one authority that is needed is read, so that is tried first.
 */
static void
trust_system(CURL *curl, bool reads_bundle)
{
	const char *folder = settings.ssl_cert_dir;

	if (folder != NULL)
		curl_easy_setopt(curl, CURLOPT_CAPATH, folder);
#if CURL_AT_LEAST_VERSION(7, 84, 0)
	else
		curl_easy_getinfo(curl, CURLINFO_CAPATH, &folder);
#endif
	if (folder != NULL && !reads_bundle)
		curl_easy_setopt(curl, CURLOPT_CAINFO, NULL);
	else if (settings.ssl_cert_file != NULL)
		curl_easy_setopt(curl, CURLOPT_CAINFO, settings.ssl_cert_file);
}

#if CURL_AT_LEAST_VERSION(7, 77, 0)
static void
trust_pem(CURL *curl, const char *pem)
{
	struct curl_blob blob = { (void *)pem, strlen(pem), CURL_BLOB_NOCOPY };

	curl_easy_setopt(curl, CURLOPT_CAINFO_BLOB, &blob);
}
#else
/* This libcurl reads only files, so each source gets one in memory. Without it, none is trusted.
 */
static void
trust_pem(CURL *curl, const char *pem)
{
	static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
	static int files[3] = { -1, -1, -1 };
	int *fd = &files[pem == settings.s3_ca_cert_pem ? 0
	        : pem == settings.server_ca_cert_pem    ? 1
	                                                : 2];
	char path[32];

	pthread_mutex_lock(&mutex);
	if (*fd == -1 && (*fd = memfd_create("authorities", MFD_CLOEXEC)) != -1 &&
	    !file_write(*fd, pem, strlen(pem))) {
		file_close(*fd);
		*fd = -1;
	}
	text_format(path, sizeof(path), "/proc/self/fd/%d", *fd);
	pthread_mutex_unlock(&mutex);
	curl_easy_setopt(curl, CURLOPT_CAINFO, path);
}
#endif

void
route_set_authorities(CURL *curl, const struct http_call *call)
{
	if (call->ca_pem != NULL) {
		trust_pem(curl, call->ca_pem);
		curl_easy_setopt(curl, CURLOPT_CAPATH, NULL);
	} else if (call->ca_file != NULL) {
		curl_easy_setopt(curl, CURLOPT_CAINFO, call->ca_file);
		curl_easy_setopt(curl, CURLOPT_CAPATH, NULL);
	} else {
		trust_system(curl, call->reads_bundle);
	}
}
