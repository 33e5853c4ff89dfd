/* A blob on its way in, checked against its digest whether or not it is stored already. */
#ifndef LARDER_INTAKE_H
#define LARDER_INTAKE_H

#include "reapi/blob.h"
#include "reapi/expander.h"
#include "store/objects/writer.h"

enum encoding {
	ENCODING_PLAIN,
	ENCODING_ZSTD,
	ENCODING_ZSTD_IN_BUDGET, /* the caller has taken expander_cost */
};

struct intake {
	struct writer *writer;
	struct blob blob;
	int64_t size;
	bool is_zstd;
	struct expander expander;
	enum result result;
	const char *refusal; /* says more than R_MISMATCH, if it is set */
};

void intake_begin(struct intake *intake, struct writer *writer, const struct request *req,
    const struct blob *blob, enum encoding encoding);
enum result intake_add(struct intake *intake, struct span data);

/* Seals the writer, whose `result` then says how it all went, and frees the rest. */
void intake_end(struct intake *intake);

/* Stores an action result or an asset, in place of any other. */
enum result intake_record(const struct key *key, struct span packed, const char *who);

#endif
