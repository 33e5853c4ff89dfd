/* How an operation on the store or on S3 ended. Whoever returns a fault has logged its cause. */
#ifndef LARDER_RESULT_H
#define LARDER_RESULT_H

#include "base/base.h"

enum result {
	R_DONE,
	R_EXISTS,    /* nothing to do: it is there already */
	R_MISSING,   /* there is no such thing */
	R_MISMATCH,  /* the bytes are not what their checksum says */
	R_CUT,       /* a stream ended early */
	R_TIMEOUT,   /* a stream or a call stalled */
	R_TOO_LARGE, /* over a limit of size */
	R_TOO_MANY,  /* over a limit of number */
	R_FULL,      /* no room on the disk */
	R_BUSY,      /* may well work if tried again */
	R_FAILED,
};

/* Long work reports what each step dealt with. Returning false stops it, with R_CUT. */
typedef bool progress_fn(int64_t items, int64_t bytes);

#endif
