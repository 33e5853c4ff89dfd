/*
 * The reader of NAME=value files. It takes what people and their editors make of a .env file: a
 * byte-order mark, UTF-16, CRLF, "export", blanks around "=", comments, and quotes, which may span
 * lines. Nothing is expanded.
 */
#ifndef LARDER_ENVFILE_H
#define LARDER_ENVFILE_H

#include "base/buf.h"

struct envfile_entry {
	char *name, *value;
	int line;
};

struct envfile {
	struct envfile_entry *entries;
	size_t count;
	const char *fault; /* why parsing stopped, and where */
	int fault_line;
};

bool envfile_parse(struct envfile *file, const char *data, size_t size);
void envfile_free(struct envfile *file);

/* Reads a file that holds one value, in the same encodings, as UTF-8. On false, see errno. */
bool envfile_load_text(struct buf *text, const char *path);

#endif
