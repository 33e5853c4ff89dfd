/*
 * What the fuzz targets share. A target is NAME.c in this folder, with its first inputs in
 * NAME.seeds: one a line, with the escapes of printf's %b.
 */
#ifndef LARDER_FUZZ_H
#define LARDER_FUZZ_H

#include "base/text.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

int LLVMFuzzerInitialize(int *argc, char ***argv);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* The input up to its first NUL, in memory that ends where it does. The caller frees it. */
static inline char *
fuzz_text(const uint8_t *data, size_t size)
{
	return xcheck(strndup((const char *)data, size));
}

#endif
