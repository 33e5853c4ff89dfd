/* Finding an artifact that the disk may lack, and bringing it back there. */
#include "store/objects/artifact.h"

#include <stdlib.h>

#include "store/index/touch.h"
#include "store/index/transfers.h"

/* Takes over the look-up's body. */
static enum result
open_remote(struct artifact *artifact, const struct lookup *lookup, import_fn *import)
{
	const struct key *key = lookup->key;

	*artifact = (struct artifact){ key, TIER_S3, lookup->seal, .fd = -1,
		.is_expected = lookup->known.in_s3 || lookup->result == R_DONE,
		.body = lookup->body.data, .remote = lookup->object };
	switch (lookup->result) {
	case R_DONE:
		if (!lookup->is_shared && artifact->body != NULL)
			keep_later(lookup, import);
		else if (!lookup->is_shared)
			transfers_request_download(key);
		touch(key);
		return R_DONE;
	case R_MISMATCH:
		transfers_request_download(key); /* the worker deletes what is damaged */
		return R_MISSING;
	case R_MISSING:
		return R_MISSING;
	case R_FAILED:
		/* Without the right to list, AWS refuses a key that is not there. */
		return artifact->is_expected ? R_BUSY : R_MISSING;
	default:
		return R_BUSY;
	}
}

enum result
artifact_find_sized(struct artifact *artifact, const struct key *key, int64_t size)
{
	enum result on_disk = artifact_find_on_disk(artifact, key);

	if (on_disk == R_DONE || !s3_is_configured())
		return on_disk;

	struct lookup lookup = { key, size <= ARTIFACT_SMALL ? ARTIFACT_SMALL : 0 };
	lookup_run(&lookup, 1);
	enum result result = open_remote(artifact, &lookup, NULL);
	if (result != R_DONE && on_disk == R_MISSING && lookup.known.on_disk &&
	    artifact_has_file(key))
		return artifact_find_on_disk(artifact, key); /* it was stored just now */
	return result == R_MISSING ? on_disk : result;
}

enum result
artifact_find(struct artifact *artifact, const struct key *key)
{
	return artifact_find_sized(artifact, key, 0);
}

void
artifact_fetch_many(struct artifact *artifacts, enum result *results, size_t count)
{
	struct lookup *lookups = xmalloc(count * sizeof(*lookups));

	for (size_t i = 0; i < count; i++)
		lookups[i] = (struct lookup){ artifacts[i].key, artifacts[i].seal.size };
	lookup_run(lookups, count);
	for (size_t i = 0; i < count; i++) {
		results[i] = open_remote(&artifacts[i], &lookups[i], NULL);
		if (results[i] != R_DONE && lookups[i].known.on_disk &&
		    artifact_has_file(artifacts[i].key))
			results[i] = artifact_find_on_disk(&artifacts[i], artifacts[i].key);
	}
	free(lookups);
}

enum result
artifact_load(struct buf *to, const struct key *key, int64_t limit, import_fn *import)
{
	struct lookup lookup = { key, ARTIFACT_SMALL };
	struct artifact artifact;

	lookup_run(&lookup, 1);
	enum result result = open_remote(&artifact, &lookup, import);
	if (result == R_DONE && artifact.seal.size > limit)
		result = R_TOO_LARGE;
	if (result == R_DONE)
		result = artifact_read(&artifact, 0, artifact.seal.size, buf_sink, to);
	artifact_close(&artifact);
	return result;
}
