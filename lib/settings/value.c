/* Reading one setting's text by its type. */
#include "settings/table.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/text.h"
#include "settings/envfile.h"

#define WORD "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_."
#define HOST WORD ":[]"
#define SEPARATORS ", \t\n"

/* With Larder's longest key, of 982 bytes, this stays within S3's limit of 1,024. */
#define PREFIX_MAX 40

struct unit {
	const char *name;
	int64_t factor;
};

static const struct unit no_units[] = { { "", 1 }, { 0 } };
static const struct unit size_units[] = { { "", 1 }, { "B", 1 }, { "K", KiB }, { "KiB", KiB },
	{ "KB", 1000 }, { "M", MiB }, { "MiB", MiB }, { "MB", 1000000 }, { "G", GiB },
	{ "GiB", GiB }, { "GB", 1000000000 }, { "T", 1024 * GiB }, { "TiB", 1024 * GiB },
	{ "TB", 1000000000000 }, { 0 } };
static const struct unit time_units[] = { { "", SECONDS }, { "ms", 1 }, { "s", SECONDS },
	{ "m", MINUTES }, { "min", MINUTES }, { "h", HOURS }, { "d", DAYS }, { 0 } };

/* Reads "12" or "1.5", and returns what follows it after any blanks. */
static const char *
scan_decimal(const char *text, double *number)
{
	size_t length = strspn(text, "0123456789.");
	char *end;

	*number = strtod(text, &end);
	return length > 0 && end == text + length ? end + strspn(end, " \t") : NULL;
}

static bool
parse_amount(const char *text, const struct unit *units, int64_t *amount)
{
	double number;
	const char *suffix = scan_decimal(text, &number);

	for (const struct unit *unit = units; suffix != NULL && unit->name != NULL; unit++) {
		double scaled = number * (double)unit->factor;

		if (strcasecmp(suffix, unit->name) != 0)
			continue;
		if (scaled > 0x1p53 || (unit->factor == 1 && strchr(text, '.') != NULL))
			return false;
		*amount = (int64_t)(scaled + 0.5);
		return true;
	}
	return false;
}

static bool
assign_amount(
    const struct setting *setting, const char *text, const struct unit *units, struct buf *allowed)
{
	int64_t amount, least = 0, most = INT64_MAX;

	if (setting->least != NULL && parse_amount(setting->least, units, &least))
		buf_printf(allowed, ", at least %s", setting->least);
	if (setting->most != NULL && parse_amount(setting->most, units, &most))
		buf_printf(allowed, " and at most %s", setting->most);
	if (!parse_amount(text, units, &amount) || amount < least || amount > most)
		return false;
	*(int64_t *)setting->field = amount;
	return true;
}

/* The place of `word` in a list like "a, b, c", or -1. */
static int64_t
place_in(const char *list, const char *word)
{
	for (int64_t place = 0; *list != '\0'; place++) {
		size_t length = strcspn(list, ",");

		if (length == strlen(word) && strncasecmp(list, word, length) == 0)
			return place;
		list += length + strspn(list + length, ", ");
	}
	return -1;
}

static bool
is_url(char *text)
{
	const char *host = text_after(text, "https://");

	if (host == NULL && (host = text_after(text, "http://")) == NULL)
		return false;

	size_t length = strspn(host, HOST);
	for (size_t end = strlen(text); text[end - 1] == '/'; end--)
		text[end - 1] = '\0';
	return length > 0 && (host[length] == '\0' || host[length] == '/') &&
	    text_is_printable(text) && strpbrk(text, " #") == NULL;
}

/* Drops the slashes at both ends. Gateways may resolve "//", "." and "..", so those are refused. */
static bool
assign_prefix(const struct setting *setting, char *text)
{
	text += strspn(text, "/");
	for (size_t end = strlen(text); end > 0 && text[end - 1] == '/'; end--)
		text[end - 1] = '\0';
	*(const char **)setting->field = text;
	return text[0] != '\0' && text[0] != '.' && text[strspn(text, WORD "/=")] == '\0' &&
	    strstr(text, "//") == NULL && strstr(text, "/.") == NULL && strlen(text) <= PREFIX_MAX;
}

/* Takes the PEM itself, also on one line with \n for its line breaks, or the path of one. */
static bool
assign_pem(const struct setting *setting, char *text, struct buf *allowed)
{
	struct buf file = { 0 };

	buf_puts(allowed, "PEM text, or the path of a PEM file");
	if (text[0] == '/') {
		if (!envfile_load_text(&file, text))
			buf_printf(allowed, " (%s)", strerror(errno));
		text = file.data;
	}
	if (text == NULL || strstr(text, "-----BEGIN ") == NULL) {
		buf_free(&file);
		return false;
	}
	for (char *at = text; (at = strstr(at, "\\n")) != NULL;) {
		*at = '\n';
		memmove(at + 1, at + 2, strlen(at + 2) + 1);
	}
	*(const char **)setting->field = text;
	return true;
}

static bool
is_word(const char *text, size_t length)
{
	return length > 0 && length <= 100 && strspn(text, WORD) >= length && text[0] != '.';
}

static bool
is_project(const char *text, size_t length)
{
	size_t first = strcspn(text, "/");

	return first < length && is_word(text, first) &&
	    is_word(text + first + 1, length - first - 1);
}

static bool
is_scope(const char *text, size_t length)
{
	return is_word(text, length) || is_project(text, length);
}

static bool
is_host_pattern(const char *text, size_t length)
{
	const char *name = text_after(text, "*.") ?: text;

	return name < text + length && name[0] != '.' && name + strspn(name, HOST) == text + length;
}

/* Takes commas or blanks between the items, and leaves commas. */
static bool
assign_list(const struct setting *setting, char *text, bool (*is_item)(const char *, size_t))
{
	for (size_t at = 0, length; text[at += strspn(text + at, SEPARATORS)] != '\0'; at += length)
		if (!is_item(text + at, length = strcspn(text + at, SEPARATORS)))
			return false;
	for (char *at = text; (at = strpbrk(at, SEPARATORS)) != NULL;)
		*at++ = ',';
	text_lower(text);
	*(const char **)setting->field = text;
	return true;
}

static bool
assign_text(const struct setting *setting, const char *text, bool is_valid)
{
	*(const char **)setting->field = text;
	return is_valid;
}

bool
setting_assign(const struct setting *setting, char *text, struct buf *allowed)
{
	const char *rest;
	int64_t place;

	switch (setting->type) {
	case SETTING_TEXT:
	case SETTING_SECRET:
		buf_puts(allowed, "one line of UTF-8 text");
		return assign_text(setting, text, text_is_printable(text));
	case SETTING_PEM:
		return assign_pem(setting, text, allowed);
	case SETTING_WORD:
		buf_puts(allowed, "up to 100 letters, digits, '-', '_' and '.', with no '.' first");
		return assign_text(setting, text, is_word(text, strlen(text)));
	case SETTING_PROJECT:
		buf_puts(allowed, "ACCOUNT/PROJECT, such as acme/app");
		return assign_text(setting, text, is_project(text, strlen(text)));
	case SETTING_SCOPES:
		buf_puts(allowed, "a list of accounts and projects, such as acme, other/app");
		return assign_list(setting, text, is_scope);
	case SETTING_PREFIX:
		buf_puts(allowed,
		    "a path such as ci/larder, of up to 40 letters, digits, '-', '_', '=' and '.', "
		    "with no '.' first in a folder's name");
		return assign_prefix(setting, text);
	case SETTING_HOST:
		buf_puts(allowed, "a host name with an optional port, such as s3.example.com:9000");
		return assign_text(setting, text, text[strspn(text, HOST)] == '\0');
	case SETTING_HOSTS:
		buf_puts(
		    allowed, "a list of hosts, such as github.com, *.example.com, mirror:8080");
		return assign_list(setting, text, is_host_pattern);
	case SETTING_URL:
		buf_puts(
		    allowed, "a URL that starts with http:// or https:// and holds no password");
		return assign_text(setting, text, is_url(text));
	case SETTING_URL_PATH:
		buf_puts(allowed, "a path that starts with /");
		return assign_text(setting, text,
		    text[0] == '/' && text_is_printable(text) && strchr(text, ' ') == NULL);
	case SETTING_FLAG:
		buf_puts(allowed, "true or false");
		place = place_in("false, true, 0, 1, no, yes, off, on", text);
		*(bool *)setting->field = place % 2 == 1;
		return place >= 0;
	case SETTING_NUMBER:
		buf_puts(allowed, "a whole number");
		return assign_amount(setting, text, no_units, allowed);
	case SETTING_SIZE:
		buf_puts(allowed, "a size such as 500M or 25GiB");
		return assign_amount(setting, text, size_units, allowed);
	case SETTING_DURATION:
		buf_puts(allowed, "a duration such as 30s, 10m or 30d");

		/* "6M" may well mean months. */
		return assign_amount(setting, text, time_units, allowed) &&
		    text[strlen(text) - 1] != 'M';
	case SETTING_PERCENT:
		buf_puts(allowed, "a percentage from 0 to 100, such as 85 or 87.5");
		rest = scan_decimal(text, setting->field);
		return rest != NULL && (*rest == '\0' || text_equal(rest, "%")) &&
		    *(double *)setting->field <= 100;
	case SETTING_CHOICE:
		buf_printf(allowed, "one of %s", setting->choices);
		place = place_in(setting->choices, text);
		*(int64_t *)setting->field = place;
		return place >= 0;
	}
	abort();
}
