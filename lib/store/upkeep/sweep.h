/* Finding what a selection holds, on this node and in S3, to list it or to remove it. */
#ifndef LARDER_SWEEP_H
#define LARDER_SWEEP_H

#include "store/index/removals.h"

struct item {
	const struct key *key;
	const struct provenance *provenance;
	int64_t size;
	bool is_here, is_in_s3;
};

typedef void item_fn(void *arg, const struct item *item);

/* Visit what this node would serve of the selection. `go_on` counts what was looked at. */
enum result sweep_list_node(
    const struct selection *selection, item_fn *visit, void *arg, progress_fn *go_on);
enum result sweep_list_bucket(
    const struct selection *selection, item_fn *visit, void *arg, progress_fn *go_on);

/* Has this node a file or an entry for the key? */
bool sweep_has_copy(const struct key *key);

/* Keeps the worker from a removal that the caller will finish itself. -1 if another has it. */
int sweep_lock(const struct removal *removal);

/* After this, what the removal selects is a miss. */
enum result sweep_request(struct removal *removal);

/* Removes it for good. `in_node` counts the files and entries, and `in_s3` the objects. */
enum result sweep_finish(struct removal *removal, progress_fn *in_node, progress_fn *in_s3);

/* Deletes the object of a key that remove_key has removed, without waiting for the queue. */
enum result sweep_object(const struct key *key, progress_fn *in_s3);

/* For the worker: of all removals, heard or made here. */
bool sweep_is_due(void);
enum result sweep_finish_all(progress_fn *go_on);

#endif
