/*
 * Uploads in parts. A session is a row, and its parts are files, so any process can take the next
 * step. It belongs to the project that started it: to any other it is R_MISSING, as it is once it
 * has been completed or has been idle too long.
 *
 * Tuist fills every part but the last, so each goes straight to its slot in the session's one file,
 * which then becomes the artifact without a copy. A part that comes again goes aside, to a file of
 * its own, since it may yet be cut. That, or a part that is not full, makes the completion a copy.
 */
#ifndef LARDER_MULTIPART_H
#define LARDER_MULTIPART_H

#include "base/digest.h"
#include "store/disk/temp.h"
#include "store/index/sessions.h"

#define PART_NUMBER_MAX 10000

struct session_id {
	char text[sizeof("01234567-89ab-cdef-0123-456789abcdef")];
};

/* R_TOO_MANY if the project has MULTIPART_MAX_SESSIONS open. */
enum result multipart_start(struct session_id *id, const struct key *key);

struct part {
	const struct project *project;
	const char *session;
	int64_t number;
	int64_t earlier;           /* bytes in the session's other parts */
	int64_t quota, open_bytes; /* the project's, and what all its parts take */
	bool is_aside;
	struct temp temp;
	enum result result; /* the first fault sticks, and the caller may put in its own */
};

/* With the first three fields set. `size` is what is expected, or -1. */
enum result part_begin(struct part *part, int64_t size);
bool part_append(void *part, const void *data, size_t size);

/* Keeps it, in place of an earlier part of that number, or drops it after a fault. */
enum result part_end(struct part *part);

/*
 * Joins parts 1 to `count` and publishes them; R_CUT unless those are just the parts received. The
 * session ends if that works, or if the sum is not the `declared` one.
 */
enum result multipart_complete(const struct project *project, const char *id, int64_t count,
    const struct sha256 *declared, const char *who);

#endif
