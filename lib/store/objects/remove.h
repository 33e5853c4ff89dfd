/* Taking artifacts and entries off this node. index/removals.h says what a removal is. */
#ifndef LARDER_REMOVE_H
#define LARDER_REMOVE_H

#include "store/index/index.h"
#include "store/index/removals.h"

/* Removes an artifact or an entry durably, and queues its deletion in S3. It need not be there. */
enum result remove_key(const struct key *key, const char *made_by);

/* Removes those of the keys that the removal selects, and adds their number to `*removed`. R_FAILED
 * if a file resists; the others go. */
enum result remove_selected(
    const struct removal *removal, const struct key *keys, size_t count, int64_t *removed);

/* For what was opened while removals_are_pending. What is removed goes now, and is R_MISSING. */
enum result remove_file_if_due(const struct key *key, const struct seal *seal);
enum result remove_entry_if_due(const struct key *key, const struct provenance *provenance);

/* What this node knows of an artifact. `version` points into the rest. */
struct holding {
	struct index_entry known;
	struct seal seal;
	struct version version;
	bool has_file;
};

void holding_find(struct db *db, struct holding *holding, const struct key *key);

#endif
