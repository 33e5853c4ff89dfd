#include "range.h"

#include <string.h>

#include "base/text.h"

/* Digits beyond any size stand for the largest; -1 if there are none. */
static const char *
scan(const char *text, int64_t *number)
{
	size_t digits = strspn(text, "0123456789");

	if (text_scan_number(text, number) == NULL)
		*number = digits > 0 ? INT64_MAX : -1;
	return text + digits;
}

struct range
range_parse(const char *header, int64_t total)
{
	const struct range whole = { RANGE_WHOLE, 0, total }, none = { RANGE_UNSATISFIABLE };
	int64_t first, last;

	if (header == NULL || strncasecmp(header, "bytes=", strlen("bytes=")) != 0)
		return whole;

	const char *dash = scan(header + strlen("bytes="), &first);
	if (*dash != '-' || *scan(dash + 1, &last) != '\0' || (first < 0 && last < 0) ||
	    (last >= 0 && last < first))
		return whole;

	if (first < 0) {
		first = max64(total - last, 0);
		last = -1;
	}
	if (first >= total)
		return none;
	return (struct range){ RANGE_PART, first,
		(last < 0 ? total - 1 : min64(last, total - 1)) - first + 1 };
}
