/* Who wrote an artifact or an entry, and when. It goes with it to S3 and back. */
#ifndef LARDER_PROVENANCE_H
#define LARDER_PROVENANCE_H

#include "base/base.h"

#define NS_PER_MS INT64_C(1000000)

#define WRITER_SIZE 192
#define TOOL_KEY_SIZE 128

struct provenance {
	int64_t created_ns;       /* when the client wrote it; 0 if unknown */
	char writer[WRITER_SIZE]; /* "KIND:NAME", perhaps with a blank and a subject; "" if unknown
	                           */
	char name[TOOL_KEY_SIZE]; /* the tool's own key, where the store's is a hash of it; or "" */
};

/* Leaves out a text that is NULL, too long or not printable. */
void provenance_set_writer(struct provenance *provenance, const char *writer);
void provenance_set_name(struct provenance *provenance, const char *name);

/* Is `wanted` all of the writer, its KIND:NAME, its NAME or its subject? */
bool provenance_has_writer(const struct provenance *provenance, const char *wanted);

#endif
