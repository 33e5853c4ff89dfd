#include "settings/envfile.h"

#include <errno.h>
#include <fcntl.h>
#include <iconv.h>
#include <stdlib.h>
#include <string.h>

#include "base/file.h"
#include "base/text.h"

#define BLANKS " \t"
#define NAME_CHARACTERS "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_"
#define BYTE_ORDER_MARK "\xef\xbb\xbf"

static bool
from_utf16(struct buf *to, const char *data, size_t size)
{
	iconv_t converter = iconv_open("UTF-8", "UTF-16");
	size_t room = 2 * size;
	char *in = (char *)data, *out = buf_extend(to, room);

	if ((intptr_t)converter == -1)
		return false;

	bool converted = iconv(converter, &in, &size, &out, &room) != (size_t)-1;
	iconv_close(converter);
	buf_truncate(to, to->size - room);
	return converted;
}

/* Leaves UTF-8 in which every line ends in LF alone. */
static bool
normalise(struct buf *text, const char *data, size_t size)
{
	size_t kept = 0;

	if (size < 2 || (memcmp(data, "\xff\xfe", 2) != 0 && memcmp(data, "\xfe\xff", 2) != 0))
		buf_add(text, data, size);
	else if (!from_utf16(text, data, size))
		return false;

	for (size_t i = 0; i < text->size; i++) {
		if (text->data[i] != '\r')
			text->data[kept++] = text->data[i];
		else if (text->data[i + 1] != '\n')
			text->data[kept++] = '\n';
	}
	buf_truncate(text, kept);
	return strlen(text->data) == kept;
}

bool
envfile_load_text(struct buf *text, const char *path)
{
	struct buf raw = { 0 }, decoded = { 0 };
	bool is_read = file_load(&raw, AT_FDCWD, path, 4 * MiB);

	if (is_read && normalise(&decoded, buf_text(&raw), raw.size)) {
		const char *unmarked = text_after(decoded.data, BYTE_ORDER_MARK);

		buf_puts(text, unmarked != NULL ? unmarked : decoded.data);
	} else if (is_read) {
		is_read = false;
		errno = EILSEQ;
	}
	buf_free(&decoded);
	buf_free(&raw);
	return is_read;
}

/* Skips blanks, and what word processors and joined files leave in their place. */
static const char *
skip_blanks(const char *at)
{
	for (const char *next = at; next != NULL;) {
		at = next + strspn(next, BLANKS);
		if ((next = text_after(at, BYTE_ORDER_MARK)) == NULL)
			next = text_after(at, "\xc2\xa0");
	}
	return at;
}

static const char *
fail(struct envfile *file, const char *fault)
{
	file->fault = fault;
	return NULL;
}

static const char *
read_quoted(struct envfile *file, const char *at, struct buf *value)
{
	char quote = *at++;

	for (; *at != quote; at++) {
		if (*at == '\0')
			return fail(file, "the quote is never closed");
		if (quote == '"' && at[0] == '\\' && at[1] != '\0' &&
		    strchr("\"\\$", at[1]) != NULL)
			at++;
		buf_add(value, at, 1);
	}
	at = skip_blanks(at + 1);
	if (*at != '\0' && *at != '\n' && *at != '#')
		return fail(file, "there is text after the closing quote");
	return at;
}

/* A '#' starts a comment only after a blank: secrets may hold one. */
static const char *
read_bare(struct envfile *file, const char *at, struct buf *value)
{
	if (text_after(at, "\xe2\x80") != NULL && at[2] != '\0' &&
	    strchr("\x98\x99\x9c\x9d\x9e", at[2]))
		return fail(file, "the value starts with a typographic quote; use \" or '");
	for (; *at != '\0' && *at != '\n'; at++) {
		const char *next = skip_blanks(at);

		if (*next == '\0' || *next == '\n' ||
		    (*at == '#' && strchr(BLANKS, at[-1]) != NULL) || (*next == '#' && next > at))
			break;
		buf_add(value, at, 1);
	}
	return at;
}

static const char *
read_entry(struct envfile *file, const char *at, int line)
{
	const char *exported = text_after(at, "export");
	struct buf value = { 0 };

	if (exported != NULL && skip_blanks(exported) > exported)
		at = skip_blanks(exported);

	const char *name = at;
	size_t length = strspn(name, NAME_CHARACTERS);
	at = skip_blanks(name + length);
	if (length == 0 || *at != '=')
		return fail(file, "expected NAME=value, or a comment that starts with #");

	at = skip_blanks(at + 1);
	at =
	    *at == '"' || *at == '\'' ? read_quoted(file, at, &value) : read_bare(file, at, &value);
	file->entries = xrealloc(file->entries, (file->count + 1) * sizeof(*file->entries));
	file->entries[file->count++] = (struct envfile_entry){
		.name = xcheck(strndup(name, length)),
		.value = xstrdup(buf_text(&value)),
		.line = line,
	};
	buf_free(&value);
	return at;
}

bool
envfile_parse(struct envfile *file, const char *data, size_t size)
{
	struct buf text = { 0 };
	int line = 1;

	*file = (struct envfile){ 0 };
	const char *at = normalise(&text, data, size) ? text.data : NULL;
	if (at == NULL)
		fail(file, "this is not a text file; save it as UTF-8");
	while (at != NULL && *at != '\0') {
		const char *start = at;

		at = skip_blanks(at);
		if (*at != '\0' && *at != '\n' && *at != '#' &&
		    (at = read_entry(file, at, line)) == NULL)
			break;
		at += strcspn(at, "\n");
		at += *at == '\n';
		for (; start < at; start++)
			line += *start == '\n';
	}
	file->fault_line = line;
	buf_free(&text);
	return file->fault == NULL;
}

void
envfile_free(struct envfile *file)
{
	for (size_t i = 0; i < file->count; i++) {
		free(file->entries[i].name);
		free(file->entries[i].value);
	}
	free(file->entries);
	*file = (struct envfile){ 0 };
}
