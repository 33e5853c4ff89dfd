#include "reapi/asset.h"

#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "reapi/intake.h"
#include "reapi/needs.h"
#include "reapi/reapi.h"

#define FOLDER "assets"
#define URIS_MAX 64
#define QUALIFIERS_MAX 64

struct hashed_qualifier {
	struct sha256 name, value;
};

bool
asset_is_header(const char *qualifier)
{
	return text_after(qualifier, "http_header:") != NULL ||
	    text_after(qualifier, "http_header_url:") != NULL ||
	    text_equal(qualifier, "bazel.auth_headers");
}

static int
compare_names(const void *a, const void *b)
{
	return memcmp(a, b, sizeof(struct sha256));
}

/* They may come in any order. False unless each has a name of its own. */
static bool
hash_qualifiers(struct sha256 *sum, struct span rest, uint32_t number)
{
	struct hashed_qualifier all[QUALIFIERS_MAX];
	bool is_valid = field_count(rest, number) <= QUALIFIERS_MAX;
	size_t count = 0;

	for (struct span packed; is_valid && field_find(&rest, number, &packed);) {
		Pb__Qualifier *each = message_unpack(&pb__qualifier__descriptor, packed);

		is_valid = each != NULL && each->name[0] != '\0';
		if (is_valid && !asset_is_header(each->name))
			all[count++] =
			    (struct hashed_qualifier){ sha256_of(each->name, strlen(each->name)),
				    sha256_of(each->value, strlen(each->value)) };
		message_free(each);
	}
	qsort(all, count, sizeof(*all), compare_names);
	for (size_t i = 1; i < count; i++)
		is_valid &= compare_names(&all[i - 1], &all[i]) != 0;
	*sum = sha256_of(all, count * sizeof(*all));
	return is_valid && rest.size == 0;
}

static bool
has_valid_uris(struct span rest, uint32_t number)
{
	char uri[ASSET_URI_MAX];
	size_t count = 0;

	for (struct span text; field_find(&rest, number, &text);)
		if (++count > URIS_MAX || !span_text(uri, sizeof(uri), text) || uri[0] == '\0' ||
		    !text_is_printable(uri))
			return false;
	return count > 0 && rest.size == 0;
}

bool
asset_require(struct asset_query *query, struct call *call, uint32_t uris, uint32_t qualifiers)
{
	struct span message = span_of(&call->packed);

	query->project = &call->req->project;
	query->writer = call->req->writer;
	if (!has_valid_uris(message, uris))
		reply_error(call->req, 400, "An asset needs 1 to 64 URIs, each of less than 4 KiB");
	else if (field_count(message, qualifiers) < 0 ||
	    !hash_qualifiers(&query->qualifiers, message, qualifiers))
		reply_error(
		    call->req, 400, "An asset may have 64 qualifiers, each with its own name");
	else
		return true;
	return false;
}

static void
make_key(struct key *key, const struct asset_query *query, const char *uri)
{
	struct buf name = { 0 };

	buf_printf(&name, "%s %s %s", query->is_directory ? "directory" : "blob",
	    sha256_hex(query->qualifiers).text, uri);
	key_for_id(key, query->project, FOLDER, sha256_hex(sha256_of(name.data, name.size)).text);
	buf_free(&name);
}

static void
need_references(struct needs *needs, struct span rest, uint32_t number, need_fn *need)
{
	struct blob blob;

	for (struct span digest; needs->is_met && field_find(&rest, number, &digest);)
		if ((needs->is_met = blob_unpack(&blob, digest)))
			need(needs, &blob);
	needs->is_met &= rest.size == 0;
}

bool
asset_find(struct blob *blob, const struct asset_query *query, const char *uri, int64_t oldest,
    enum tier *tier)
{
	struct needs needs = needs_begin(query->project);
	struct spool packed = { 0 };
	struct key key;

	make_key(&key, query, uri);

	Pb__Asset *asset = bazel_load_action(&packed, &key, tier) == R_DONE
	    ? message_unpack(&pb__asset__descriptor, span_of(&packed))
	    : NULL;
	needs.is_met = asset != NULL && asset->pushed_at >= oldest &&
	    (asset->expires_at == 0 || clock_wall() < asset->expires_at) &&
	    blob_from_digest(blob, asset->digest);
	if (needs.is_met) {
		(query->is_directory ? need_directory : need_blob)(&needs, blob);
		need_references(&needs, span_of(&packed), ASSET_BLOBS, need_blob);
		need_references(&needs, span_of(&packed), ASSET_DIRECTORIES, need_directory);
	}
	message_free(asset);
	spool_free(&packed);
	return needs_end(&needs);
}

void
asset_pack(struct spool *to, const struct blob *blob, int64_t expires_at)
{
	struct sha256_hex hash = sha256_hex(blob->sum);
	Pb__Digest digest = PB__DIGEST__INIT;
	Pb__Asset asset = PB__ASSET__INIT;

	digest.hash = hash.text;
	digest.size_bytes = blob->size;
	asset.digest = &digest;
	asset.pushed_at = clock_wall();
	asset.expires_at = expires_at;
	message_pack(to, &asset);
}

enum result
asset_store(const struct asset_query *query, const char *uri, struct spool *packed)
{
	struct key key;

	make_key(&key, query, uri);
	return packed->result ?: intake_record(&key, span_of(packed), query->writer);
}
