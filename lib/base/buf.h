/* A growing string of bytes. It starts out zeroed, and what it holds always ends in a NUL. */
#ifndef LARDER_BUF_H
#define LARDER_BUF_H

#include "base/base.h"

#include <stdarg.h>

struct buf {
	char *data; /* NULL until something is added */
	size_t size;
	size_t room;
};

void buf_add(struct buf *buf, const void *data, size_t size);
void buf_puts(struct buf *buf, const char *text);
void buf_printf(struct buf *buf, const char *format, ...) PRINTF(2, 3);
void buf_vprintf(struct buf *buf, const char *format, va_list args) PRINTF(2, 0);
void buf_truncate(struct buf *buf, size_t size);
void buf_free(struct buf *buf);

/* Adds `size` bytes for the caller to fill, and returns the first. */
char *buf_extend(struct buf *buf, size_t size);

/* The contents; never NULL. */
const char *buf_text(const struct buf *buf);

/* A sink_fn that appends to the buf in `arg`. */
bool buf_sink(void *arg, const void *data, size_t size);

#endif
