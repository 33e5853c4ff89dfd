#include "url.h"

#include <string.h>

#include "base/text.h"

static enum url_fault
parse_query(struct url *url, char *query)
{
	for (char *plus = query; plus != NULL && (plus = strchr(plus, '+')) != NULL;)
		*plus = ' ';
	while (query != NULL) {
		char *value = strsep(&query, "&"), *name = strsep(&value, "=");

		if (url->param_count == URL_PARAMS_MAX)
			return URL_TOO_LONG;
		if (!percent_decode(name) || (value != NULL && !percent_decode(value)))
			return URL_MALFORMED;
		url->params[url->param_count].name = name;
		url->params[url->param_count++].value = value != NULL ? value : "";
	}
	return URL_OK;
}

enum url_fault
url_parse(struct url *url, const char *target)
{
	url->segment_count = url->param_count = 0;

	/* Apache passes on the absolute form that a client may use. */
	const char *host = text_after(target, "http://");
	if (host != NULL || (host = text_after(target, "https://")) != NULL)
		target = host + strcspn(host, "/?");
	if (*target != '/')
		return URL_MALFORMED;
	if (!text_copy(url->text, sizeof(url->text), target + 1))
		return URL_TOO_LONG;

	char *query = url->text, *path = strsep(&query, "?");
	while (path != NULL) {
		char *segment = strsep(&path, "/");

		if (url->segment_count == URL_SEGMENTS_MAX)
			return URL_TOO_LONG;
		if (!percent_decode(segment))
			return URL_MALFORMED;
		url->segments[url->segment_count++] = segment;
	}
	return parse_query(url, query);
}

const char *
url_param(const struct url *url, const char *name)
{
	for (size_t i = 0; i < url->param_count; i++)
		if (text_equal(url->params[i].name, name))
			return url->params[i].value[0] != '\0' ? url->params[i].value : NULL;
	return NULL;
}
