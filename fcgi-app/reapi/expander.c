#include "reapi/expander.h"

#include <stdlib.h>

#include <zstd_errors.h>

#include "base/file.h"
#include "budget.h"
#include "metrics.h"

/* Streams that are expanded as they arrive. A small blob gains nothing by that. */
#define SLOTS 2
#define SLOT_FROM MiB

/* A decoder's tables and buffers. */
#define DECODER_SIZE (512 * KiB)

/* This leaves a batch room for its writers, and still lets only one of the widest run at a time. */
#define COST_MAX (BUDGET - 3 * MiB)

/* Tried in turn: those of the usual levels, of any level short of "ultra", and twice that. */
static const int window_logs[] = { 21, 23, 24 };
#define WIDEST (COUNT(window_logs) - 1)

static metric slots_taken;

static int64_t
cost_of(int64_t size, size_t window)
{
	return min64(min64(size, INT64_C(1) << window_logs[window]) + DECODER_SIZE, COST_MAX);
}

int64_t
expander_cost(int64_t size)
{
	return cost_of(size, WIDEST);
}

static void
open_decoder(struct expander *expander)
{
	expander->zstd = xcheck(ZSTD_createDCtx());
	expander->chunk = xmalloc(FILE_CHUNK);
	expander->head_size = 0;
	ZSTD_DCtx_setParameter(expander->zstd, ZSTD_d_windowLogMax, window_logs[expander->window]);
}

static void
close_decoder(struct expander *expander)
{
	ZSTD_freeDCtx(expander->zstd);
	free(expander->chunk);
	slots_taken -= expander->has_slot;
	expander->zstd = NULL;
	expander->chunk = NULL;
	expander->has_slot = false;
}

void
expander_begin(struct expander *expander)
{
	if (expander->has_budget || expander->size < SLOT_FROM)
		expander->window = WIDEST;
	else if (!(expander->has_slot = ++slots_taken <= SLOTS))
		slots_taken--;
	if (expander->has_budget || expander->has_slot)
		open_decoder(expander);
}

static enum result
postpone(struct expander *expander, const void *data, size_t size)
{
	int64_t most = expander->size + expander->size / 8 + 64 * KiB;

	if (expander->waiting.size + (int64_t)size > most)
		return R_MISMATCH;
	spool_add(&expander->waiting, data, size);
	return expander->waiting.result;
}

/* The frame that has just begun, and all after it, wait for a decoder with more memory. */
static enum result
widen(struct expander *expander, const void *rest, size_t size)
{
	if (expander->window == WIDEST)
		return R_TOO_LARGE;
	close_decoder(expander);
	expander->window++;
	return postpone(expander, expander->head, expander->head_size)
	    ?: postpone(expander, rest, size);
}

static enum result
expand(struct expander *expander, const unsigned char *data, size_t size)
{
	ZSTD_inBuffer in = { data, size };

	for (bool has_more = true; has_more;) {
		ZSTD_outBuffer out = { expander->chunk, FILE_CHUNK };
		size_t from = in.pos, wanted = ZSTD_decompressStream(expander->zstd, &out, &in);

		if (ZSTD_getErrorCode(wanted) == ZSTD_error_frameParameter_windowTooLarge)
			return widen(expander, data + from, size - from);
		if (ZSTD_isError(wanted))
			return R_MISMATCH;
		if (out.pos > 0 && !expander->sink(expander->arg, out.dst, out.pos))
			return R_CUT;

		while (from < in.pos && expander->head_size < sizeof(expander->head))
			expander->head[expander->head_size++] = data[from++];
		if (!(expander->is_mid_frame = wanted != 0))
			expander->head_size = 0;
		has_more = in.pos < in.size || (out.pos == out.size && expander->is_mid_frame);
	}
	return R_DONE;
}

bool
expander_add(void *arg, const void *data, size_t size)
{
	struct expander *expander = arg;

	if (expander->result == R_DONE)
		expander->result = expander->zstd != NULL ? expand(expander, data, size)
		                                          : postpone(expander, data, size);
	return expander->result == R_DONE;
}

static void
expand_waiting(struct expander *expander)
{
	struct spool input = expander->waiting;

	expander->waiting = (struct spool){ 0 };
	if ((expander->result = budget_take(cost_of(expander->size, expander->window))) == R_DONE) {
		open_decoder(expander);
		if (!spool_pour(&input, 0, input.size, expander_add, expander))
			expander->result = expander->result ?: input.result;
		close_decoder(expander);
		budget_release();
	}
	spool_free(&input);
}

enum result
expander_end(struct expander *expander)
{
	close_decoder(expander);
	while (expander->result == R_DONE && expander->waiting.size > 0)
		expand_waiting(expander);
	spool_free(&expander->waiting);
	return expander->result ?: expander->is_mid_frame ? R_MISMATCH : R_DONE;
}
