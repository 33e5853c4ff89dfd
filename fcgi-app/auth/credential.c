#include "auth/credential.h"

#include <string.h>

#include "base/text.h"

static const char *
after_scheme(const char *header, const char *scheme)
{
	size_t length = strlen(scheme);

	if (strncasecmp(header, scheme, length) != 0 || header[length] != ' ')
		return NULL;
	return header + length + strspn(header + length, " ");
}

/* A pasted token may bring blanks or a line break along. */
static const char *
without_blanks(const char *text, struct buf *storage)
{
	if (text == NULL || *text == '\0' || text[strlen(text) - 1] > ' ')
		return text;
	buf_puts(storage, text);
	return text_trim(storage->data);
}

static const char *
password_of(const char *encoded, struct buf *storage)
{
	if (!base64_decode(storage, encoded, strcspn(encoded, " \t")) ||
	    strlen(buf_text(storage)) != storage->size)
		return NULL;

	char *colon = storage->size > 0 ? strchr(storage->data, ':') : NULL;
	return colon != NULL ? text_trim(colon + 1) : NULL;
}

const char *
credential_parse(const char *header, struct buf *storage)
{
	if (header == NULL || strlen(header) > CREDENTIAL_MAX)
		return NULL;

	const char *token = without_blanks(after_scheme(header, "Bearer"), storage),
	           *encoded = after_scheme(header, "Basic");
	if (encoded != NULL)
		token = password_of(encoded, storage);
	if (token == NULL || *token == '\0')
		return NULL;
	for (const char *at = token; *at != '\0'; at++)
		if (*at <= ' ' || *at > '~')
			return NULL;
	return token;
}
