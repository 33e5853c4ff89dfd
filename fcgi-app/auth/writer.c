#include "auth/writer.h"

#include <string.h>

#include "base/digest.h"
#include "base/text.h"

#define HASH_LENGTH 12

/* Stops at the first byte that does not fit, so no escape is cut in two. */
static void
append_encoded(char *writer, const char *text)
{
	size_t size = strlen(writer);

	for (const unsigned char *at = (const unsigned char *)text; *at != '\0'; at++) {
		bool is_plain = *at > ' ' && *at <= '~';

		if (!text_format(
		        writer + size, AUTH_WRITER_SIZE - size, is_plain ? "%c" : "%%%02X", *at))
			break;
		size += is_plain ? 1 : 3;
	}
	writer[size] = '\0';
}

void
writer_name(char *writer, const char *kind, const char *name, const char *subject)
{
	text_format(writer, AUTH_WRITER_SIZE, "%s:", kind);
	append_encoded(writer, name);
	if (subject != NULL && *subject != '\0' &&
	    strlen(writer) + sizeof(" %00") <= AUTH_WRITER_SIZE) {
		stpcpy(strchr(writer, '\0'), " ");
		append_encoded(writer, subject);
	}
}

void
writer_name_tuist(char *writer, json_object *claims, const char *token)
{
	static const char *const members[] = { "preferred_username", "username", "sub" };

	for (size_t i = 0; i < COUNT(members); i++) {
		const char *identity = json_member_text(claims, members[i]);

		if (identity != NULL && *identity != '\0' && strstr(identity, token) == NULL) {
			writer_name(writer, "tuist", identity, NULL);
			return;
		}
	}
	text_format(writer, AUTH_WRITER_SIZE, "tuist:%.*s", HASH_LENGTH,
	    sha256_hex(sha256_of(token, strlen(token))).text);
}
