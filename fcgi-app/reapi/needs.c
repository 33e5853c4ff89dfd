#include "reapi/needs.h"

#include <stdlib.h>

#include "reapi/directory.h"
#include "store/objects/presence.h"

/* The fields of a Tree. */
#define TREE_ROOT 1
#define TREE_CHILDREN 2

#define PROBES_AT_ONCE 128

/* Trees come from S3 one by one. Those that did are hydrated, so the next try gets further. */
#define CHECK_TIME (20 * SECONDS)

struct needs
needs_begin(const struct project *project)
{
	return (struct needs){ project, .deadline = clock_steady() + CHECK_TIME, .is_met = true };
}

static void
settle(struct needs *needs)
{
	presence_check(needs->probes, needs->count, PRESENCE_CONFIRM);
	for (size_t i = 0; i < needs->count; i++)
		needs->is_met &= probe_found(&needs->probes[i]);
	needs->count = 0;
}

void
need_blob(struct needs *needs, const struct blob *blob)
{
	if (!needs->is_met || blob_is_empty(blob))
		return;
	if (needs->count == needs->room) {
		needs->room = needs->room > 0 ? 2 * needs->room : 4;
		needs->probes = xrealloc(needs->probes, needs->room * sizeof(struct probe));
	}
	blob_key(&needs->probes[needs->count].key, needs->project, blob);
	needs->probes[needs->count++].size = blob->size;
	if (needs->count == PROBES_AT_ONCE)
		settle(needs);
}

static enum result
need_files(void *arg, const struct span *directory)
{
	struct needs *needs = arg;
	struct span node;
	struct blob blob;

	if (directory == NULL || clock_steady() >= needs->deadline)
		return R_MISSING;

	struct span rest = *directory;
	while (needs->is_met && field_find(&rest, DIRECTORY_FILES, &node)) {
		if (!directory_node_blob(&blob, node))
			return R_MISSING;
		need_blob(needs, &blob);
	}
	return needs->is_met && rest.size == 0 ? R_DONE : R_MISSING;
}

void
need_tree(struct needs *needs, const struct blob *blob)
{
	struct spool packed = { 0 };
	enum result result =
	    needs->is_met ? directory_load(&packed, needs->project, blob) : R_MISSING;
	struct span rest = span_of(&packed);
	struct field field;

	while (result == R_DONE && field_next(&rest, &field))
		if (field.number == TREE_ROOT || field.number == TREE_CHILDREN)
			result = field.has_value ? need_files(needs, &field.value) : R_MISSING;
	spool_free(&packed);
	needs->is_met = result == R_DONE && rest.size == 0;
}

void
need_directory(struct needs *needs, const struct blob *blob)
{
	needs->is_met =
	    needs->is_met && directory_walk(needs->project, blob, need_files, needs) == R_DONE;
}

bool
needs_end(struct needs *needs)
{
	if (needs->is_met && needs->count > 0)
		settle(needs);
	free(needs->probes);
	return needs->is_met;
}
