#include "attributes.h"

#include <ctype.h>
#include <string.h>

#include "base/text.h"
#include "reply.h"

/* Whoever can write to the bucket can write attributes, and must not steer the front server. */
#define NAME_PREFIX "x-artifact-"
#define NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyz0123456789-"

bool
attributes_from_headers(
    char attributes[ATTRIBUTES_MAX], const struct request *req, const char *const *names)
{
	struct buf text = { 0 };
	bool is_sound = true;

	for (; *names != NULL; names++) {
		char param[64];

		text_format(param, sizeof(param), "HTTP_%s", *names);
		for (char *at = param; *at != '\0'; at++)
			*at = (char)(*at == '-' ? '_' : toupper((unsigned char)*at));

		const char *value = request_param(req, param);
		if (value == NULL)
			continue;
		is_sound &= text_is_printable(value);
		buf_printf(&text, "%s%s=", text.size > 0 ? "&" : "", *names);
		percent_encode(&text, value, "+/=");
	}
	is_sound &= text_copy(attributes, ATTRIBUTES_MAX, buf_text(&text));
	buf_free(&text);
	return is_sound;
}

void
attributes_each(const char *attributes,
    void (*visit)(void *arg, const char *name, const char *value), void *arg)
{
	char text[ATTRIBUTES_MAX], *rest = text;

	text_copy(text, sizeof(text), attributes);
	while (rest != NULL) {
		char *value = strsep(&rest, "&"), *name = strsep(&value, "=");

		if (value != NULL && text_after(name, NAME_PREFIX) != NULL &&
		    name[strspn(name, NAME_CHARACTERS)] == '\0' && percent_decode(value) &&
		    text_is_printable(value))
			visit(arg, name, value);
	}
}

static void
add_header(void *req, const char *name, const char *value)
{
	reply_header(req, name, value);
}

void
attributes_to_headers(struct request *req, const char *attributes)
{
	attributes_each(attributes, add_header, req);
}
