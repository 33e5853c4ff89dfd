/*
 * A request's target. It is split first and decoded afterwards, exactly once, so an escaped '/',
 * '?' or '&' is only ever text.
 */
#ifndef LARDER_URL_H
#define LARDER_URL_H

#include "base/base.h"

#define URL_MAX 4096
#define URL_SEGMENTS_MAX 32
#define URL_PARAMS_MAX 32

struct url {
	const char *segments[URL_SEGMENTS_MAX];
	size_t segment_count;
	struct {
		const char *name, *value;
	} params[URL_PARAMS_MAX];
	size_t param_count;
	char text[URL_MAX];
};

enum url_fault { URL_OK, URL_MALFORMED, URL_TOO_LONG };

enum url_fault url_parse(struct url *url, const char *target);

/* The first of this name in the query; NULL if it is absent or empty. */
const char *url_param(const struct url *url, const char *name);

#endif
