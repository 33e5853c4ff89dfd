#include "store/objects/presence.h"

#include <stdlib.h>

#include "store/disk/present.h"
#include "store/disk/tree.h"
#include "store/disk/verified.h"
#include "store/index/removals.h"
#include "store/index/touch.h"
#include "store/index/transfers.h"
#include "store/objects/artifact.h"

static bool
has_size(const struct probe *probe, int64_t size)
{
	return probe->size < 0 || probe->size == size;
}

/* A probe that memory could not answer. */
struct inquiry {
	struct probe *probe;
	struct question question;
	struct stat file;
	bool has_file, is_suspect;
};

/* Settles the probe from the disk and the index. False if S3 must be asked. */
static bool
look_locally(struct db *db, struct inquiry *inquiry, enum presence_mode mode, bool may_be_removed)
{
	struct probe *probe = inquiry->probe;
	struct index_entry known;

	index_find(db, &probe->key, &known);
	probe->presence = known.has_row ? PRESENCE_LOST : PRESENCE_UNKNOWN;
	if (may_be_removed && (known.on_disk || known.in_s3) &&
	    removals_find(
	        db, &(struct version){ &probe->key, &known.seal.provenance, !known.on_disk }, NULL))
		return true;
	if (known.on_disk && (inquiry->has_file || tree_has_file(&probe->key, &inquiry->file))) {
		if (has_size(probe, known.seal.size))
			probe->presence = PRESENCE_DISK;
		inquiry->is_suspect = !seal_fits(&known.seal, &inquiry->file);
		if (!inquiry->is_suspect)
			verified_add(&probe->key, &inquiry->file, CHECK_ROW);
		return true;
	}
	if (!remote_is_current(&known))
		return true;
	if (mode == PRESENCE_CONFIRM || !known.in_s3 || index_is_old(known.stored_at) ||
	    known.confirmed_at < clock_wall() - INDEX_TRUST_TIME)
		return false;
	if (has_size(probe, known.seal.size))
		probe->presence = PRESENCE_S3;
	return true;
}

/* Opening a file checks it, and removes it if it is damaged. */
static bool
opens(const struct key *key)
{
	struct artifact artifact;
	enum result result = artifact_open(&artifact, key);

	artifact_close(&artifact);
	return result == R_DONE;
}

/* False if S3 answered for none of them. */
static bool
look_in_s3(struct probe **probes, size_t count, enum presence_mode mode)
{
	struct lookup *lookups = xmalloc(count * sizeof(*lookups));
	bool has_answered = false;

	for (size_t i = 0; i < count; i++)
		lookups[i] = (struct lookup){ &probes[i]->key };
	lookup_run(lookups, count);
	for (size_t i = 0; i < count; i++) {
		has_answered |= lookups[i].result == R_DONE || lookups[i].result == R_MISSING;
		if (lookups[i].result != R_DONE || !has_size(probes[i], lookups[i].seal.size))
			continue;
		probes[i]->presence = PRESENCE_S3;
		touch(&probes[i]->key);
		if (mode == PRESENCE_CONFIRM)
			transfers_request_download(&probes[i]->key);
	}
	free(lookups);
	return has_answered;
}

static bool
inquire(struct inquiry *inquiries, size_t count, enum presence_mode mode, bool may_be_removed)
{
	struct probe **open = xmalloc(count * sizeof(struct probe *));
	size_t open_count = 0;

	struct db *db = db_read(DB_METADATA);
	for (struct inquiry *at = inquiries; at < inquiries + count; at++)
		if (!look_locally(db, at, mode, may_be_removed))
			open[open_count++] = at->probe;
	bool is_known = db_end(db) == R_DONE;

	for (const struct inquiry *at = inquiries; at < inquiries + count; at++) {
		struct probe *probe = at->probe;

		if (!is_known) {
			probe->presence = PRESENCE_LOST;
		} else if (at->is_suspect && !opens(&probe->key)) {
			probe->presence = PRESENCE_LOST;
			open[open_count++] = probe;
		} else if (probe_found(probe)) {
			touch(&probe->key);
		}
		if (probe->presence == PRESENCE_DISK)
			present_add(at->question);
	}

	bool is_answered = open_count == 0 ||
	    (is_known && mode != PRESENCE_LOCAL && look_in_s3(open, open_count, mode));
	free(open);
	return is_answered;
}

/* Reading a row costs several times as much as looking at the file. */
static bool
is_verified(struct inquiry *inquiry)
{
	const struct probe *probe = inquiry->probe;

	inquiry->has_file = tree_has_file(&probe->key, &inquiry->file);
	if (!inquiry->has_file || !has_size(probe, inquiry->file.st_size) ||
	    !verified_has(&probe->key, &inquiry->file, CHECK_ROW))
		return false;
	touch(&probe->key);
	present_add(inquiry->question);
	return true;
}

bool
presence_check(struct probe *probes, size_t count, enum presence_mode mode)
{
	struct inquiry *inquiries = xmalloc(count * sizeof(*inquiries)), *next = inquiries;
	int64_t now = clock_steady();
	bool may_be_removed = false;

	for (struct probe *probe = probes; probe < probes + count; probe++) {
		struct question question = present_question(probe->key.id, probe->size, now);

		/* Whoever added the answer noted the use. It is voided when eviction counts that.
		 */
		probe->presence = PRESENCE_DISK;
		if (present_has(question))
			continue;
		*next = (struct inquiry){ probe, question };
		may_be_removed |= removals_are_pending();
		next += may_be_removed || !is_verified(next);
	}

	bool is_answered = next == inquiries ||
	    inquire(inquiries, (size_t)(next - inquiries), mode, may_be_removed);
	free(inquiries);
	return is_answered;
}

/* Under the write lock, so that no eviction can have chosen the file already. */
static bool
renew_file(const struct key *key)
{
	struct db *db = db_write(DB_METADATA, DB_LAZY);
	struct index_entry known;
	struct stat file;

	index_find(db, key, &known);

	/* A file without a row is not synced yet, or a crash left it: it would be swept away. */
	bool is_there = known.on_disk && tree_has_file(key, &file);
	if (is_there)
		touch(key);
	return db_end(db) == R_DONE && is_there;
}

bool
presence_is_stored(const struct key *key)
{
	struct lookup lookup = { key };

	if (artifact_is_sound(key))
		return renew_file(key);
	if (!s3_is_configured() || index_look_up(key, &lookup.known) != R_DONE ||
	    !lookup.known.in_s3)
		return false;
	lookup_run(&lookup, 1);
	if (lookup.result == R_DONE)
		touch(key);
	return lookup.result == R_DONE;
}
