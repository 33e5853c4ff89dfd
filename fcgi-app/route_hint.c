#include "route_hint.h"

#include <ctype.h>
#include <string.h>

#include "base/text.h"
#include "router.h"

#define NO_ROUTE "There is no such route"
#define PATTERN_MAX 128

static bool
has_segment(const struct url *url, const char *word)
{
	for (size_t at = 0; at < url->segment_count; at++)
		if (strcasecmp(url->segments[at], word) == 0)
			return true;
	return false;
}

/* Words that the URL has count for the pattern, and the others against. 0 if none tells. */
static int
likeness(const char *pattern, const struct url *url)
{
	char words[PATTERN_MAX], *rest = words;
	bool is_telling = false;
	int score = PATTERN_MAX;

	text_copy(words, sizeof(words), pattern + 1);
	for (const char *word; (word = strsep(&rest, "/")) != NULL;) {
		if (word[0] == ':' || word[0] == '*')
			continue;

		bool is_there = has_segment(url, word);
		score += is_there ? 3 : -1;
		is_telling |= is_there && !text_equal(word, "api") && !text_equal(word, "cache");
	}
	return is_telling ? score : 0;
}

/* As the manual writes it: ":id" is ID, and "*" is PATH. */
static void
write_form(struct buf *to, const char *pattern)
{
	bool is_name = false;

	for (const char *at = pattern; *at != '\0'; at++) {
		is_name = *at == ':' || (is_name && *at != '/');
		if (*at == '*')
			buf_puts(to, "PATH");
		else if (*at != ':')
			buf_printf(to, "%c", is_name ? toupper(*at) : *at);
	}
}

const char *
route_hint(const struct url *url)
{
	static _Thread_local char message[2 * PATTERN_MAX];
	const char *nearest = NULL;
	struct buf form = { 0 };
	int best = 0;

	for (const struct route *route = routes; route->pattern != NULL; route++) {
		int score = likeness(route->pattern, url);

		if (score > best) {
			best = score;
			nearest = route->pattern;
		}
	}
	if (nearest == NULL)
		return NO_ROUTE "; a build tool's URL is /cache/ACCOUNT/PROJECT/TOOL";
	write_form(&form, nearest);
	text_format(message, sizeof(message), NO_ROUTE "; the nearest is %s", form.data);
	buf_free(&form);
	return message;
}
