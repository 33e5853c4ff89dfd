#include "base/buf.h"

#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void
reserve(struct buf *buf, size_t extra)
{
	size_t needed = buf->size + extra + 1;

	assert(needed > extra);
	if (buf->data != NULL && needed <= buf->room)
		return;
	buf->room = needed > 2 * buf->room + 256 ? needed : 2 * buf->room + 256;
	buf->data = xrealloc(buf->data, buf->room);
}

char *
buf_extend(struct buf *buf, size_t size)
{
	reserve(buf, size);
	buf->size += size;
	buf->data[buf->size] = '\0';
	return buf->data + buf->size - size;
}

void
buf_add(struct buf *buf, const void *data, size_t size)
{
	char *to = buf_extend(buf, size);

	if (size > 0)
		memcpy(to, data, size);
}

void
buf_puts(struct buf *buf, const char *text)
{
	buf_add(buf, text, strlen(text));
}

void
buf_vprintf(struct buf *buf, const char *format, va_list args)
{
	va_list again;

	reserve(buf, 64);
	va_copy(again, args);
	int size = vsnprintf(buf->data + buf->size, buf->room - buf->size, format, args);
	assert(size >= 0);
	if ((size_t)size >= buf->room - buf->size) {
		reserve(buf, (size_t)size);
		vsnprintf(buf->data + buf->size, buf->room - buf->size, format, again);
	}
	va_end(again);
	buf->size += (size_t)size;
}

void
buf_printf(struct buf *buf, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	buf_vprintf(buf, format, args);
	va_end(args);
}

void
buf_truncate(struct buf *buf, size_t size)
{
	assert(size <= buf->size);
	buf->size = size;
	if (buf->data != NULL)
		buf->data[size] = '\0';
}

void
buf_free(struct buf *buf)
{
	free(buf->data);
	*buf = (struct buf){ 0 };
}

const char *
buf_text(const struct buf *buf)
{
	return buf->data != NULL ? buf->data : "";
}

bool
buf_sink(void *arg, const void *data, size_t size)
{
	buf_add(arg, data, size);
	return true;
}
