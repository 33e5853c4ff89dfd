/* The Fetch service of the Remote Asset API: from what was pushed, the store, or the origin. */
#include <inttypes.h>
#include <string.h>

#include "auth/auth.h"
#include "base/text.h"
#include "count.h"
#include "reapi/asset.h"
#include "reapi/origin.h"
#include "reapi/reapi.h"
#include "settings/settings.h"

/* Fields that reapi.proto has in comments. */
#define FETCH_URIS 4
#define FETCH_QUALIFIERS 5

/* A front server waits five minutes for an answer. */
#define FETCH_TIME (4 * MINUTES)

#define HEADERS_MAX (16 * KiB)

struct fetch {
	struct call *call;
	struct asset_query query;
	struct download download; /* has the outcome, wherever that came from */
	bool is_understood; /* each qualifier can be checked, or says nothing of the content */
	char uri[ASSET_URI_MAX];
	int64_t uri_index;
	struct span uris; /* those still to try */
};

static bool
next_uri(struct fetch *fetch)
{
	struct span text;

	if (!field_find(&fetch->uris, FETCH_URIS, &text))
		return false;
	fetch->uri_index++;
	return span_text(fetch->uri, sizeof(fetch->uri), text);
}

static bool
first_uri(struct fetch *fetch)
{
	fetch->uris = span_of(&fetch->call->packed);
	fetch->uri_index = -1;
	return next_uri(fetch);
}

static void
each_qualifier(struct fetch *fetch, void (*visit)(struct fetch *, const Pb__Qualifier *))
{
	struct span rest = span_of(&fetch->call->packed), packed;

	while (field_find(&rest, FETCH_QUALIFIERS, &packed)) {
		Pb__Qualifier *qualifier = message_unpack(&pb__qualifier__descriptor, packed);

		if (qualifier != NULL)
			visit(fetch, qualifier);
		fetch->is_understood &= qualifier != NULL;
		message_free(qualifier);
	}
	fetch->is_understood &= rest.size == 0;
}

static void
understand(struct fetch *fetch, const Pb__Qualifier *qualifier)
{
	if (text_equal(qualifier->name, "checksum.sri"))
		fetch->is_understood &=
		    integrity_parse(&fetch->download.integrity, qualifier->value);
	else
		fetch->is_understood &= asset_is_header(qualifier->name) ||
		    text_equal(qualifier->name, "bazel.canonical_id");
}

/* Only these two: with others, such as Host, a client could reach what is not in ASSET_HOSTS. */
static void
add_header(struct fetch *fetch, const Pb__Qualifier *qualifier)
{
	struct buf *headers = &fetch->download.headers;
	char prefix[64];

	text_format(prefix, sizeof(prefix), "http_header_url:%" PRId64 ":", fetch->uri_index);

	const char *name =
	    text_after(qualifier->name, prefix) ?: text_after(qualifier->name, "http_header:");
	if (name != NULL && headers->size < HEADERS_MAX &&
	    (strcasecmp(name, "Authorization") == 0 || strcasecmp(name, "Accept") == 0)) {
		buf_printf(headers, "%s: %s", name, qualifier->value);
		buf_add(headers, "", 1);
	}
}

static bool
find_pushed(struct fetch *fetch, enum tier *tier)
{
	const Pb__FetchRequest *request = fetch->call->message;

	for (bool has_uri = first_uri(fetch); has_uri; has_uri = next_uri(fetch))
		if (asset_find(&fetch->download.blob, &fetch->query, fetch->uri,
		        message_time(request->oldest_content_accepted), tier))
			return true;
	return false;
}

static bool
find_blob(struct blob *blob, const struct project *project, enum tier *tier)
{
	struct artifact artifact;
	struct key key;

	blob->size = 0;
	if (blob_is_empty(blob))
		return true;
	blob_key(&key, project, blob);

	bool is_found = artifact_find(&artifact, &key) == R_DONE;
	if (is_found) {
		blob->size = artifact.seal.size;
		*tier = artifact.tier;
	}
	artifact_close(&artifact);
	return is_found;
}

/* A download with another kind of checksum is remembered as an asset that has no URI. */
static bool
find_by_checksum(struct fetch *fetch, enum tier *tier)
{
	const struct integrity *integrity = &fetch->download.integrity;
	struct blob *blob = &fetch->download.blob;

	for (size_t i = 0; i < integrity->count; i++)
		if (checksum_sha256(&integrity->checksums[i], &blob->sum) &&
		    find_blob(blob, fetch->query.project, tier))
			return true;
	return integrity->count > 0 && asset_find(blob, &fetch->query, "", 0, tier);
}

static enum result
remember(struct fetch *fetch)
{
	const struct integrity *integrity = &fetch->download.integrity;
	struct spool packed = { 0 };
	struct sha256 sum;

	if (integrity->count == 0 ||
	    (integrity->count == 1 && checksum_sha256(&integrity->checksums[0], &sum)))
		return R_DONE;
	asset_pack(&packed, &fetch->download.blob, 0);

	enum result result = asset_store(&fetch->query, "", &packed);
	spool_free(&packed);
	return result;
}

static enum result
download_any(struct fetch *fetch)
{
	const Pb__FetchRequest *request = fetch->call->message;
	struct download *download = &fetch->download;
	enum result result = R_DONE;

	download->project = fetch->query.project;
	download->writer = fetch->query.writer;
	download->deadline =
	    clock_steady() + min64(message_time(request->timeout) ?: FETCH_TIME, FETCH_TIME);
	for (bool has_uri = first_uri(fetch); has_uri; has_uri = next_uri(fetch)) {
		if (!origin_is_url(fetch->uri))
			continue;
		if (!auth_token_may(fetch->call->req, ACTION_WRITE)) {
			download->code = GRPC_PERMISSION_DENIED;
			download->message =
			    "Only a token that may write can have an asset downloaded";
			break;
		}
		each_qualifier(fetch, add_header);
		result = origin_download(download, fetch->uri);
		buf_free(&download->headers);
		if (result != R_DONE || download->code == GRPC_OK ||
		    clock_steady() >= download->deadline)
			break;
	}
	return result == R_DONE && download->code == GRPC_OK ? remember(fetch) : result;
}

/*
 * Older releases of Bazel ignore the status, and take a reply without a digest for an empty file.
 * So a failure names a blob that cannot exist.
 */
static void
answer(struct fetch *fetch)
{
	const struct download *outcome = &fetch->download;
	struct blob blob = outcome->code == GRPC_OK ? outcome->blob : (struct blob){ .size = 1 };
	struct sha256_hex hash = sha256_hex(blob.sum);
	Pb__FetchResponse response = PB__FETCH_RESPONSE__INIT;
	Pb__Status status = PB__STATUS__INIT;
	Pb__Digest digest = PB__DIGEST__INIT;

	status.code = (int32_t)outcome->code;
	status.message = (char *)outcome->message;
	digest.hash = hash.text;
	digest.size_bytes = blob.size;
	response.status = &status;
	response.uri = fetch->uri;
	response.digest = &digest;
	response.digest_function = DIGEST_SHA256;
	grpc_reply(fetch->call, &response);
}

static void
serve(struct call *call, bool is_directory)
{
	const Pb__FetchRequest *request = call->message;
	struct fetch fetch = { call, { .is_directory = is_directory }, { .message = "" },
		.is_understood = !is_directory };
	enum result result = R_DONE;
	enum tier tier = TIER_DISK;

	if (!blob_require_sha256(call, request->digest_function) ||
	    !asset_require(&fetch.query, call, FETCH_URIS, FETCH_QUALIFIERS))
		return;
	each_qualifier(&fetch, understand);
	if (find_pushed(&fetch, &tier) ||
	    (fetch.is_understood && find_by_checksum(&fetch, &tier))) {
		count_hit(call->req, tier);
	} else {
		count_miss(call->req);
		fetch.download.code = GRPC_NOT_FOUND;
		fetch.download.message = "Not in the cache";
		if (fetch.is_understood && settings.asset_hosts != NULL)
			result = download_any(&fetch);
	}
	if (result == R_DONE)
		answer(&fetch);
	else
		reply_fault(call->req, result);
}

static void
fetch_blob(struct call *call)
{
	serve(call, false);
}

static void
fetch_directory(struct call *call)
{
	serve(call, true);
}

void
asset_fetch_blob(struct request *req)
{
	grpc_serve(req, &pb__fetch_request__descriptor, CALL_ON_INSTANCE, fetch_blob);
}

void
asset_fetch_directory(struct request *req)
{
	grpc_serve(req, &pb__fetch_request__descriptor, CALL_ON_INSTANCE, fetch_directory);
}
