#include "base/text.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include <openssl/evp.h>

#define ALPHANUMERIC "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789"
#define WHITE_SPACE " \t\r\n"

bool
text_format(char *to, size_t room, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	int size = vsnprintf(to, room, format, args);
	va_end(args);
	return size >= 0 && (size_t)size < room;
}

bool
text_copy(char *to, size_t room, const char *from)
{
	size_t length = strnlen(from, room - 1);

	memcpy(to, from, length);
	to[length] = '\0';
	return from[length] == '\0';
}

const char *
text_after(const char *text, const char *prefix)
{
	size_t length = strlen(prefix);

	return strncmp(text, prefix, length) == 0 ? text + length : NULL;
}

char *
text_trim(char *text)
{
	text += strspn(text, WHITE_SPACE);
	for (size_t end = strlen(text); end > 0 && strchr(WHITE_SPACE, text[end - 1]); end--)
		text[end - 1] = '\0';
	return text;
}

void
text_lower(char *text)
{
	for (; *text != '\0'; text++)
		if (*text >= 'A' && *text <= 'Z')
			*text += 'a' - 'A';
}

bool
text_is_printable(const char *text)
{
	static const uint32_t smallest[] = { 0, 0xa0, 0x800, 0x10000 };
	const unsigned char *at = (const unsigned char *)text;

	while (*at != '\0') {
		uint32_t point = *at++;

		if (point >= 0x20 && point < 0x7f)
			continue;
		if (point < 0xc2 || point > 0xf4)
			return false;

		int more = point >= 0xf0 ? 3 : point >= 0xe0 ? 2 : 1;
		point &= 0x3fU >> more;
		for (int i = 0; i < more; i++, at++) {
			if ((*at & 0xc0) != 0x80)
				return false;
			point = point << 6 | (*at & 0x3fU);
		}
		if (point < smallest[more] || point > 0x10ffff || (point & ~0x7ffU) == 0xd800 ||
		    (point & ~1U) == 0xfffe)
			return false;
	}
	return true;
}

const char *
text_scan_number(const char *text, int64_t *number)
{
	const char *at = text;
	int64_t sum = 0;

	for (; *at >= '0' && *at <= '9'; at++)
		if (__builtin_mul_overflow(sum, 10, &sum) ||
		    __builtin_add_overflow(sum, *at - '0', &sum))
			return NULL;
	if (at == text)
		return NULL;
	*number = sum;
	return at;
}

bool
text_to_number(const char *text, int64_t *number)
{
	int64_t scanned;
	const char *end = text != NULL ? text_scan_number(text, &scanned) : NULL;

	if (end == NULL || *end != '\0')
		return false;
	*number = scanned;
	return true;
}

void
hex_encode(char *to, const void *data, size_t size)
{
	const unsigned char *bytes = data;

	for (size_t i = 0; i < size; i++) {
		*to++ = "0123456789abcdef"[bytes[i] >> 4];
		*to++ = "0123456789abcdef"[bytes[i] & 15];
	}
	*to = '\0';
}

/* By table, since the digits of a hash are random and a branch on each would be mispredicted. */
static int
hex_digit(char c)
{
	/* clang-format off */
	static const signed char plus_one[256] = {
		['0'] = 1, 2, 3, 4, 5, 6, 7, 8, 9, 10,
		['A'] = 11, 12, 13, 14, 15, 16,
		['a'] = 11, 12, 13, 14, 15, 16,
	};
	/* clang-format on */

	return plus_one[(unsigned char)c] - 1;
}

/* The byte that two hex digits stand for, or -1. */
static int
hex_byte(const char *text)
{
	int high = hex_digit(text[0]);
	int low = high >= 0 ? hex_digit(text[1]) : -1;

	return low >= 0 ? high << 4 | low : -1;
}

bool
hex_decode(void *to, size_t size, const char *text)
{
	for (size_t i = 0; i < size; i++, text += 2) {
		int byte = hex_byte(text);

		if (byte < 0)
			return false;
		((unsigned char *)to)[i] = (unsigned char)byte;
	}
	return *text == '\0';
}

void
percent_encode(struct buf *to, const char *text, const char *keep)
{
	for (;; text++) {
		size_t plain = strspn(text, ALPHANUMERIC "-._~");

		buf_add(to, text, plain);
		text += plain;
		if (*text == '\0')
			return;
		if (strchr(keep, *text) != NULL)
			buf_add(to, text, 1);
		else
			buf_printf(to, "%%%02X", (unsigned char)*text);
	}
}

bool
percent_decode(char *text)
{
	char *to = strchr(text, '%');

	if (to == NULL)
		return true;
	for (const char *from = to; *from != '\0'; from++) {
		if (*from != '%') {
			*to++ = *from;
			continue;
		}

		int byte = hex_byte(from + 1);
		if (byte < 0)
			return false;
		*to++ = (char)(byte != 0 ? byte : 0x1a);
		from += 2;
	}
	*to = '\0';
	return true;
}

void
base64_encode(struct buf *to, const void *data, size_t size)
{
	EVP_EncodeBlock((unsigned char *)buf_extend(to, (size + 2) / 3 * 4), data, (int)size);
}

bool
base64_decode(struct buf *to, const char *text, size_t length)
{
	for (int i = 0; i < 2 && length > 0 && text[length - 1] == '='; i++)
		length--;
	if (length % 4 == 1)
		return false;

	/* OpenSSL reads whole groups of the standard alphabet only. */
	for (size_t at = 0; at < length; at += 4) {
		unsigned char group[4] = { 'A', 'A', 'A', 'A' }, bytes[3];
		size_t count = length - at < 4 ? length - at : 4;

		for (size_t i = 0; i < count; i++) {
			char c = text[at + i];

			if (c == '\0' || strchr(ALPHANUMERIC "+/-_", c) == NULL)
				return false;
			group[i] = (unsigned char)(c == '-' ? '+' : c == '_' ? '/' : c);
		}
		if (EVP_DecodeBlock(bytes, group, 4) != 3)
			return false;
		buf_add(to, bytes, count - 1);
	}
	return true;
}

void
markup_escape(struct buf *to, const char *text)
{
	for (; *text != '\0'; text++) {
		if (strchr("&<>\"'", *text) != NULL)
			buf_printf(to, "&#%d;", *text);
		else
			buf_add(to, text, 1);
	}
}

struct phrase
phrase_size(int64_t bytes)
{
	static const char *const units[] = { "B", "KiB", "MiB", "GiB", "TiB", "PiB" };
	struct phrase phrase;
	double amount = (double)bytes;
	size_t unit = 0;

	for (; amount >= 1024 && unit + 1 < COUNT(units); unit++)
		amount /= 1024;
	text_format(phrase.text, sizeof(phrase.text), "%.*f %s", unit > 0, amount, units[unit]);
	return phrase;
}

struct phrase
phrase_duration(int64_t ms)
{
	static const struct {
		int64_t ms;
		const char *name;
	} units[] = { { 86400000, "d" }, { 3600000, "h" }, { 60000, "min" }, { 1000, "s" } };
	struct phrase phrase;
	size_t unit = 0;

	while (unit + 1 < COUNT(units) && ms < 2 * units[unit].ms)
		unit++;
	text_format(phrase.text, sizeof(phrase.text), "%" PRId64 " %s",
	    max64(ms, 0) / units[unit].ms, units[unit].name);
	return phrase;
}
