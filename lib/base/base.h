/* What every file may assume: the build's configuration, basic types, and allocation. */
#ifndef LARDER_BASE_H
#define LARDER_BASE_H

#include "config.h"

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))
#define PRINTF(format_at, first_at) __attribute__((format(printf, format_at, first_at)))

#define KiB INT64_C(1024)
#define MiB (1024 * KiB)
#define GiB (1024 * MiB)

static inline int64_t
min64(int64_t a, int64_t b)
{
	return a < b ? a : b;
}

static inline int64_t
max64(int64_t a, int64_t b)
{
	return a > b ? a : b;
}

/* These end the process when memory runs out. Sizes that a client chooses are bounded first. */
void *xmalloc(size_t size);
void *xcalloc(size_t count, size_t size);
void *xrealloc(void *memory, size_t size);
char *xstrdup(const char *text);
void *xcheck(void *allocated);

/* For a program to say so in its log. */
extern void (*on_out_of_memory)(void);

/* Where a stream of bytes goes. Returning false stops the stream. */
typedef bool sink_fn(void *arg, const void *data, size_t size);

#endif
