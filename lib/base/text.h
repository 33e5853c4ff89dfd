/* Strings and their encodings. Nothing here depends on the locale. */
#ifndef LARDER_TEXT_H
#define LARDER_TEXT_H

#include "base/buf.h"

/* Like snprintf, but returns false if the result did not fit. */
bool text_format(char *to, size_t room, const char *format, ...) PRINTF(3, 4);
bool text_copy(char *to, size_t room, const char *from);

/* What follows `prefix` in `text`, or NULL if it does not start so. */
const char *text_after(const char *text, const char *prefix);

static inline bool
text_equal(const char *a, const char *b)
{
	return a != NULL && b != NULL && __builtin_strcmp(a, b) == 0;
}

/* Drops white space from both ends, in place. */
char *text_trim(char *text);
void text_lower(char *text);

/* True for valid UTF-8 that holds no control character and that XML can carry. */
bool text_is_printable(const char *text);

/* Reads decimal digits. Returns what follows, or NULL if there are none or they overflow. */
const char *text_scan_number(const char *text, int64_t *number);

/* True if `text` is decimal digits and nothing else. `text` may be NULL. */
bool text_to_number(const char *text, int64_t *number);

/* `to` has room for 2 * size + 1 characters. Writes lower case. */
void hex_encode(char *to, const void *data, size_t size);

/* True if `text` is exactly 2 * size digits of either case. */
bool hex_decode(void *to, size_t size, const char *text);

/* Escapes all but letters, digits, "-._~" and the characters in `keep`. */
void percent_encode(struct buf *to, const char *text, const char *keep);

/*
 * Decodes in place; false for a malformed escape. A NUL would cut the text short unnoticed, so
 * %00 becomes SUB, a control character that text_is_printable refuses just as well.
 */
bool percent_decode(char *text);

void base64_encode(struct buf *to, const void *data, size_t size);

/* Takes the standard and the URL-safe alphabet, with or without padding. */
bool base64_decode(struct buf *to, const char *text, size_t length);

/* Escapes for the text and the attributes of XML and HTML. */
void markup_escape(struct buf *to, const char *text);

/* For people: "512 B", "1.5 GiB"; "45 s", "3 h". */
struct phrase {
	char text[32];
};

struct phrase phrase_size(int64_t bytes);
struct phrase phrase_duration(int64_t ms);

#endif
