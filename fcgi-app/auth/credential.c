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

static const char *
password_of(const char *encoded, struct buf *storage)
{
	if (!base64_decode(storage, encoded, strlen(encoded)) ||
	    strlen(buf_text(storage)) != storage->size)
		return NULL;

	const char *colon = strchr(buf_text(storage), ':');
	return colon != NULL ? colon + 1 : NULL;
}

const char *
credential_parse(const char *header, struct buf *storage)
{
	if (header == NULL || strlen(header) > CREDENTIAL_MAX)
		return NULL;

	const char *token = after_scheme(header, "Bearer"),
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
