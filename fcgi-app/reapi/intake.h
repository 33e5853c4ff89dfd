/* A blob on its way in, checked against its digest whether or not it is stored already. */
#ifndef LARDER_INTAKE_H
#define LARDER_INTAKE_H

#include "reapi/blob.h"
#include "store/objects/writer.h"

#include <zstd.h>

struct intake {
	struct writer *writer;
	struct blob blob;
	int64_t size;
	ZSTD_DCtx *zstd;
	bool is_mid_frame;
	enum result result;
};

void intake_begin(struct intake *intake, struct writer *writer, const struct project *project,
    const struct blob *blob, bool is_zstd);
enum result intake_add(struct intake *intake, struct span data);

/* Seals the writer, whose `result` then says how it all went, and frees the rest. */
void intake_end(struct intake *intake);

/* Stores an action result or an asset, in place of any other. */
enum result intake_record(const struct key *key, struct span packed);

#endif
