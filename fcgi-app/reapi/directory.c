#include "reapi/directory.h"

#include <search.h>
#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "budget.h"
#include "reapi/reapi.h"

#define DIRECTORIES_MAX 100000

/* The memory for the directories found is taken from the budget for this many at a time. */
#define FOUND_STEP 2048
#define FOUND_COST 96

#define PAGE_DIRECTORY 1 /* in a GetTreeResponse */

/* A page ends when it has this much, so that a client's usual limit of 4 MiB is not reached. */
#define PAGE_BYTES MiB
#define PAGE_DIRECTORIES 1000

/* Each directory found so far, in a search tree and in the order of the walk. */
struct found {
	struct blob blob;
	struct found *next;
};

struct walk {
	void *seen;
	struct found *first, *last;
	size_t count;
};

struct listing {
	struct call *call;
	int64_t skip, position, page_size;
	struct spool page;
	int64_t count;
};

enum result
directory_load(struct spool *packed, const struct project *project, const struct blob *blob)
{
	enum tier tier;

	return blob->size <= BATCH_MAX ? blob_load(packed, project, blob, false, &tier)
	                               : R_TOO_LARGE;
}

bool
directory_node_blob(struct blob *blob, struct span node)
{
	Pb__Node *unpacked = message_unpack(&pb__node__descriptor, node);
	bool is_valid = unpacked != NULL && blob_from_digest(blob, unpacked->digest);

	message_free(unpacked);
	return is_valid;
}

static int
compare(const void *a, const void *b)
{
	return memcmp(a, b, sizeof(struct blob));
}

static enum result
enqueue(struct walk *walk, const struct blob *blob)
{
	if (tfind(blob, &walk->seen, compare) != NULL)
		return R_DONE;
	if (++walk->count > DIRECTORIES_MAX)
		return R_TOO_LARGE;
	if (walk->count % FOUND_STEP == 0 &&
	    budget_take((int64_t)FOUND_STEP * FOUND_COST) != R_DONE)
		return R_BUSY;

	struct found *found = xmalloc(sizeof(*found));
	*found = (struct found){ *blob };
	xcheck(tsearch(found, &walk->seen, compare));
	*(walk->last != NULL ? &walk->last->next : &walk->first) = found;
	walk->last = found;
	return R_DONE;
}

static enum result
enqueue_children(struct walk *walk, struct span directory)
{
	enum result result = field_count(directory, DIRECTORY_FILES) >= 0 ? R_DONE : R_MISMATCH;
	struct blob child;

	for (struct span node;
	     result == R_DONE && field_find(&directory, DIRECTORY_DIRECTORIES, &node);)
		result = directory_node_blob(&child, node) ? enqueue(walk, &child) : R_MISMATCH;
	if (directory.spool->result != R_DONE)
		return directory.spool->result;
	return result == R_DONE && directory.size > 0 ? R_MISMATCH : result;
}

enum result
directory_walk(
    const struct project *project, const struct blob *root, directory_visitor *visit, void *arg)
{
	struct walk walk = { 0 };
	enum result result = enqueue(&walk, root);

	for (const struct found *at = walk.first; at != NULL && result == R_DONE; at = at->next) {
		struct spool packed = { 0 };

		result = directory_load(&packed, project, &at->blob);

		struct span directory = span_of(&packed);
		if (result == R_MISSING)
			result = visit(arg, NULL);
		else if (result == R_DONE &&
		    (result = enqueue_children(&walk, directory)) == R_DONE)
			result = visit(arg, &directory);
		spool_free(&packed);
	}
	tdestroy(walk.seen, free);
	budget_release();
	return result;
}

static bool
send_page(struct listing *listing, bool has_more)
{
	Pb__GetTreeResponse end = PB__GET_TREE_RESPONSE__INIT;
	char token[24] = "";

	if (has_more)
		text_format(token, sizeof(token), "%lld", (long long)listing->position);
	end.next_page_token = token;
	message_pack(&listing->page, &end);

	bool is_sent = grpc_send_packed(listing->call, span_of(&listing->page));
	listing->count = 0;
	spool_free(&listing->page);
	return is_sent;
}

/* What is gone below the root is left out, as the API asks. */
static enum result
list(void *arg, const struct span *directory)
{
	struct listing *listing = arg;

	if (directory == NULL)
		return listing->position == 0 ? R_MISSING : R_DONE;
	if (listing->count > 0 &&
	    (listing->count == listing->page_size ||
	        listing->page.size + directory->size > PAGE_BYTES) &&
	    !send_page(listing, true))
		return R_CUT;
	if (listing->position++ >= listing->skip) {
		field_begin(&listing->page, PAGE_DIRECTORY, directory->size);
		span_pour(*directory, spool_add, &listing->page);
		listing->count++;
	}
	return directory->spool->result != R_DONE ? directory->spool->result : listing->page.result;
}

static void
get_tree(struct call *call)
{
	const Pb__GetTreeRequest *request = call->message;
	struct listing listing = { call };
	struct blob root;

	if (!blob_require_sha256(call, request->digest_function))
		return;
	if (!blob_from_digest(&root, request->root_digest) ||
	    (request->page_token[0] != '\0' &&
	        !text_to_number(request->page_token, &listing.skip))) {
		reply_error(call->req, 400, "Invalid root digest or page token");
		return;
	}
	listing.page_size =
	    request->page_size > 0 ? min64(request->page_size, PAGE_DIRECTORIES) : PAGE_DIRECTORIES;

	enum result result = directory_walk(&call->req->project, &root, list, &listing);
	if (result == R_MISMATCH)
		reply_error(call->req, 400, "The blob is no Directory");
	else if (result != R_DONE)
		reply_fault(call->req, result);
	else if (send_page(&listing, false))
		grpc_end(call);
	spool_free(&listing.page);
}

void
reapi_get_tree(struct request *req)
{
	grpc_serve(req, &pb__get_tree_request__descriptor, CALL_ON_INSTANCE, get_tree);
}
