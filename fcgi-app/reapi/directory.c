#include "reapi/directory.h"

#include <search.h>
#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "reapi/reapi.h"

#define DIRECTORIES_MAX 100000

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
	struct buf packed;
	ProtobufCBinaryData directories[PAGE_DIRECTORIES];
	size_t count;
};

enum result
directory_load(struct message *message, struct buf *packed, const ProtobufCMessageDescriptor *type,
    const struct project *project, const struct blob *blob)
{
	enum tier tier;
	enum result result =
	    blob->size <= BATCH_MAX ? share_take(&message->share, 2 * blob->size) : R_TOO_LARGE;

	if (result == R_DONE)
		result = blob_load(packed, project, blob, false, &tier);
	return result == R_DONE ? message_unpack(message, type, buf_text(packed), packed->size)
	                        : result;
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

	struct found *found = xmalloc(sizeof(*found));
	*found = (struct found){ *blob };
	xcheck(tsearch(found, &walk->seen, compare));
	*(walk->last != NULL ? &walk->last->next : &walk->first) = found;
	walk->last = found;
	return R_DONE;
}

enum result
directory_walk(
    const struct project *project, const struct blob *root, directory_visitor *visit, void *arg)
{
	struct walk walk = { 0 };
	enum result result = enqueue(&walk, root);

	for (const struct found *at = walk.first; at != NULL && result == R_DONE; at = at->next) {
		struct message message = { 0 };
		struct buf packed = { 0 };
		struct blob child;

		result = directory_load(
		    &message, &packed, &pb__directory__descriptor, project, &at->blob);
		const Pb__Directory *directory = message.body;
		if (result == R_DONE || result == R_MISSING)
			result = visit(arg, directory, directory != NULL ? &packed : NULL);
		for (size_t i = 0;
		     directory != NULL && i < directory->n_directories && result == R_DONE; i++)
			result = blob_from_digest(&child, directory->directories[i]->digest)
			    ? enqueue(&walk, &child)
			    : R_MISMATCH;
		message_free(&message);
		buf_free(&packed);
	}
	tdestroy(walk.seen, free);
	return result;
}

static bool
send_page(struct listing *listing, bool has_more)
{
	Pb__GetTreeResponse page = PB__GET_TREE_RESPONSE__INIT;
	char token[24] = "";

	for (size_t i = 0, at = 0; i < listing->count; at += listing->directories[i++].len)
		listing->directories[i].data = (uint8_t *)listing->packed.data + at;
	if (has_more)
		text_format(token, sizeof(token), "%lld", (long long)listing->position);
	page.directories = listing->directories;
	page.n_directories = listing->count;
	page.next_page_token = token;

	bool is_sent = grpc_send(listing->call, &page);
	listing->count = 0;
	buf_truncate(&listing->packed, 0);
	return is_sent;
}

/* What is gone below the root is left out, as the API asks. */
static enum result
list(void *arg, const Pb__Directory *directory, const struct buf *packed)
{
	struct listing *listing = arg;

	if (directory == NULL)
		return listing->position == 0 ? R_MISSING : R_DONE;
	if (listing->count > 0 &&
	    ((int64_t)listing->count == listing->page_size ||
	        listing->packed.size + packed->size > PAGE_BYTES) &&
	    !send_page(listing, true))
		return R_CUT;
	if (listing->position++ >= listing->skip) {
		buf_add(&listing->packed, packed->data, packed->size);
		listing->directories[listing->count++].len = packed->size;
	}
	return R_DONE;
}

static void
get_tree(struct call *call)
{
	const Pb__GetTreeRequest *request = call->message.body;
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
	buf_free(&listing.packed);
}

void
reapi_get_tree(struct request *req)
{
	grpc_serve(req, &pb__get_tree_request__descriptor, CALL_ON_INSTANCE, get_tree);
}
