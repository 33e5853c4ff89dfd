#include "base/base.h"

#include <stdlib.h>
#include <string.h>

void (*on_out_of_memory)(void);

void *
xcheck(void *allocated)
{
	if (allocated == NULL && on_out_of_memory != NULL)
		on_out_of_memory();
	if (allocated == NULL)
		abort();
	return allocated;
}

void *
xmalloc(size_t size)
{
	return xcheck(malloc(size > 0 ? size : 1));
}

void *
xcalloc(size_t count, size_t size)
{
	return xcheck(calloc(count > 0 ? count : 1, size));
}

void *
xrealloc(void *memory, size_t size)
{
	return xcheck(realloc(memory, size > 0 ? size : 1));
}

char *
xstrdup(const char *text)
{
	return xcheck(strdup(text));
}
