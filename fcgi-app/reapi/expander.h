/*
 * Expanding a blob that arrives in zstd, in memory that is bounded for the whole process.
 *
 * A decoder holds as much as its stream's window, up to 16 MiB, and a client may stall for long. So
 * only a few streams with the usual small window are expanded as they arrive. The rest are spooled,
 * and expanded at their end with memory from the budget, which no client can then hold up.
 */
#ifndef LARDER_EXPANDER_H
#define LARDER_EXPANDER_H

#include "spool.h"

#include <zstd.h>

#define ZSTD_FRAME_HEAD_MAX 18

struct expander {
	int64_t size; /* that the blob should have; the sink must stop what goes beyond */
	sink_fn *sink;
	void *arg;
	bool has_budget; /* the caller has taken expander_cost, and has all the bytes at hand */

	enum result result; /* R_CUT if the sink stopped, R_TOO_LARGE for too wide a window */

	/* expander.c's own. */
	ZSTD_DCtx *zstd;
	char *chunk;
	size_t window; /* an index */
	bool has_slot, is_mid_frame;
	struct spool waiting;
	unsigned char head[ZSTD_FRAME_HEAD_MAX]; /* of the present frame */
	size_t head_size;
};

/* What to take from the budget for a blob of this size, whatever its window. */
int64_t expander_cost(int64_t size);

/* With the first four fields set, and the rest zeroed. */
void expander_begin(struct expander *expander);

/* A sink_fn. */
bool expander_add(void *expander, const void *data, size_t size);

/* Expands what has waited, unless `result` is a fault by now, and frees it all. */
enum result expander_end(struct expander *expander);

#endif
