/* What the unit tests share: cmocka, and seeded random text for the property tests. */
#ifndef LARDER_UNIT_H
#define LARDER_UNIT_H

#include "base/text.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#define ROUNDS 20000

/* The same numbers on every run and machine: POSIX fixes this generator. */
static inline size_t
random_below(size_t bound)
{
	static unsigned short seed[3] = { 1, 2, 3 };

	return (size_t)nrand48(seed) / 16 % bound;
}

/* Replaces `text` with up to five pieces that mean something in a URL, a path or UTF-8. */
static inline const char *
random_text(struct buf *text)
{
	static const char *const pieces[] = { "a", "B", "cd", "0", "_", ".", ".", "..", "/", "\\",
		"%", "%2F", "%00", "?", "&", "=", "+", " ", "#", "\n", "\x7f", "é", "日", "\xc3" };

	buf_truncate(text, 0);
	for (size_t count = random_below(6); count > 0; count--)
		buf_puts(text, pieces[random_below(COUNT(pieces))]);
	return buf_text(text);
}

#define assert_contains(text, part)                                  \
	do {                                                         \
		if (strstr(text, part) == NULL)                      \
			fail_msg("no \"%s\" in \"%s\"", part, text); \
	} while (0)

#endif
