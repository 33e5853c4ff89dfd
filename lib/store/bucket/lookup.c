#include "store/bucket/lookup.h"

#include <stdlib.h>

#include "base/text.h"
#include "metrics.h"
#include "node.h"
#include "settings/settings.h"
#include "store/index/recent.h"

#define FAILURES_TO_TRIP 8
#define TRIP_TIME (2 * SECONDS)
#define SHARE_TIME SECONDS

/* Many look-ups may need longer than one. They get it so often, if S3 is answering. */
#define EXTENSIONS_MAX 2

/* This process's look-ups. */
static metric failures_in_a_row, tripped_until, waiting_threads;

/* What goes with a body in recent.h. */
struct shared {
	struct key key;
	struct index_entry known;
	struct seal seal;
	struct remote_object object;
	int64_t fetched_at;
	bool has_body;
};

static void
share(const struct lookup *lookup)
{
	struct shared shared = { *lookup->key, lookup->known, lookup->seal, lookup->object,
		clock_steady(), lookup->body.data != NULL };

	recent_add(lookup->key->id, &shared, sizeof(shared), &lookup->body);
}

/* A description without a body is taken only if it has come since `began`. */
static void
take_shared(struct lookup *lookup, int64_t began)
{
	struct shared shared;

	if (!lookup->is_pending || lookup->body_limit == 0 ||
	    !recent_find(lookup->key->id, &shared, sizeof(shared), &lookup->body))
		return;
	if (text_equal(shared.key.path, lookup->key->path) &&
	    index_is_unchanged(&shared.known, &lookup->known) &&
	    shared.fetched_at > (shared.has_body ? began - SHARE_TIME : began)) {
		lookup->seal = shared.seal;
		lookup->object = shared.object;
		lookup->result = R_DONE;
		lookup->is_shared = true;
		lookup->is_pending = false;
	}
	if (lookup->is_pending || !shared.has_body)
		buf_free(&lookup->body);
}

static void
read_answer(struct lookup *lookup, struct http_call *call)
{
	lookup->result = remote_read_reply(call, lookup->key, &lookup->seal, &lookup->object);
	if (lookup->result == R_TOO_LARGE) {
		lookup->body_limit = 0;
		lookup->result = R_BUSY;
	}
	if (lookup->result == R_DONE && index_has_outlived(&lookup->known, &lookup->seal))
		lookup->result = R_MISSING;
	if (lookup->result == R_DONE && remote_has_body(call)) {
		lookup->body = call->reply;
		call->reply = (struct buf){ 0 };
		buf_add(&lookup->body, "", 0);
	}
	lookup->is_pending = lookup->result == R_BUSY || lookup->result == R_TIMEOUT ||
	    (lookup->result == R_MISMATCH && ++lookup->mismatches < REMOTE_MISMATCHES_MAX);
}

struct progress {
	size_t pending, settled;
	bool has_timed_out;
};

/* One try for each look-up that is pending. */
static void
ask(struct lookup *lookups, size_t count, int64_t timeout, struct progress *progress)
{
	struct http_call *calls = xcalloc(count, sizeof(*calls));

	for (size_t i = 0; i < count; i++) {
		const struct lookup *lookup = &lookups[i];
		bool is_large = lookup->known.in_s3 && lookup->known.seal.size > lookup->body_limit;

		calls[i].timeout = timeout;
		if (lookup->is_pending)
			remote_prepare_find(
			    &calls[i], lookup->key, is_large ? 0 : lookup->body_limit);
	}
	http_run(calls, count);

	progress->pending = 0;
	for (size_t i = 0; i < count; i++) {
		struct lookup *lookup = &lookups[i];

		/* One log line says as much as a thousand. */
		if (lookup->is_pending && calls[i].timed_out && progress->has_timed_out) {
			lookup->result = R_TIMEOUT;
		} else if (lookup->is_pending) {
			read_answer(lookup, &calls[i]);
			progress->settled +=
			    lookup->result != R_BUSY && lookup->result != R_TIMEOUT;
		}
		progress->has_timed_out |= calls[i].timed_out;
		progress->pending += lookup->is_pending;
		http_free(&calls[i]);
	}
	free(calls);
}

static void
ask_until(struct lookup *lookups, size_t count, int64_t deadline)
{
	struct progress progress = { 0 };

	if (clock_steady() >= deadline)
		return; /* it went by in waiting for another reader */
	for (int try = 1, extensions = 0; clock_steady() < deadline; try++) {
		size_t settled = progress.settled;

		ask(lookups, count, max64(deadline - clock_steady(), 1), &progress);
		if (progress.has_timed_out && progress.settled > settled &&
		    extensions++ < EXTENSIONS_MAX)
			deadline = clock_steady() + settings.s3_lookup_timeout;
		if (progress.pending == 0 ||
		    (progress.settled == 0 && failures_in_a_row >= FAILURES_TO_TRIP) ||
		    !remote_pause(try, deadline))
			break;
	}
	if (progress.settled > 0)
		failures_in_a_row = 0;
	else if (++failures_in_a_row >= FAILURES_TO_TRIP && progress.has_timed_out)
		tripped_until = clock_steady() + TRIP_TIME;
}

/* Returns the lock on fetching this key; or -1, having waited for the reader that had it. */
static int
lead_or_wait(const struct key *key)
{
	char name[KEY_MAX + 8];

	text_format(name, sizeof(name), "fetch %s", key->path);
	int lock = lock_take(name, LOCK_IF_FREE);
	if (lock == -1)
		lock_release(lock_take(name, LOCK_SHARED));
	return lock;
}

static void
fetch(struct lookup *lookups, size_t count, int64_t began)
{
	int lock = count == 1 && lookups->body_limit > 0 ? lead_or_wait(lookups->key) : -1;
	bool is_any_pending = false;

	for (size_t i = 0; i < count; i++) {
		take_shared(&lookups[i], began);
		is_any_pending |= lookups[i].is_pending;
	}
	if (is_any_pending)
		ask_until(lookups, count, began + settings.s3_lookup_timeout);
	for (size_t i = 0; i < count; i++)
		if (lookups[i].result == R_DONE && lookups[i].body_limit > 0 &&
		    !lookups[i].is_shared)
			share(&lookups[i]);
	lock_release(lock);
}

/* After S3 has answered, so that a removal in the meantime counts. */
static void
drop_removed(struct lookup *lookups, size_t count)
{
	struct db *db = db_read(DB_METADATA);

	for (struct lookup *lookup = lookups; lookup < lookups + count; lookup++) {
		if (lookup->result == R_DONE &&
		    (index_is_removed_in_s3(db, lookup->key, &lookup->seal) || !db_ok(db))) {
			lookup->result = db_ok(db) ? R_MISSING : R_BUSY;
			buf_free(&lookup->body);
		}
	}
	db_end(db);
}

static bool
changes_index(const struct lookup *lookup)
{
	const struct index_entry *known = &lookup->known;

	if (known->on_disk || !remote_is_current(known) || lookup->is_shared ||
	    lookup->body.data != NULL)
		return false;
	if (lookup->result == R_DONE)
		return !known->in_s3 || known->confirmed_at < clock_wall() - INDEX_TRUST_TIME / 2 ||
		    index_is_old(known->stored_at) != index_is_old(lookup->object.stored_at);
	return lookup->result == R_MISSING && known->in_s3;
}

static void
update_index(const struct lookup *lookups, size_t count)
{
	struct db *db = NULL;

	for (const struct lookup *lookup = lookups; lookup < lookups + count; lookup++) {
		bool is_there = lookup->result == R_DONE;

		if (!changes_index(lookup))
			continue;
		if (db == NULL)
			db = db_write(DB_METADATA, is_there ? DB_OPTIONAL : DB_LAZY);
		index_note_remote(db, lookup->key, &lookup->known, is_there ? &lookup->seal : NULL,
		    lookup->object.stored_at);
	}
	if (db != NULL)
		db_end(db);
}

void
lookup_run(struct lookup *lookups, size_t count)
{
	int64_t began = clock_steady();
	struct db *db = db_read(DB_METADATA);
	bool is_any_pending = false;

	for (struct lookup *lookup = lookups; lookup < lookups + count; lookup++) {
		*lookup = (struct lookup){ lookup->key, lookup->body_limit };
		index_find(db, lookup->key, &lookup->known);
		lookup->is_pending = db_ok(db) && remote_is_current(&lookup->known);
		lookup->result = db_ok(db) && !lookup->is_pending ? R_MISSING : R_BUSY;
		is_any_pending |= lookup->is_pending;
	}
	db_end(db);
	if (!is_any_pending)
		return;

	/* A stalled S3 may take half of the threads, and no more. */
	if (++waiting_threads <= settings.fcgi_threads / 2 && clock_steady() >= tripped_until)
		fetch(lookups, count, began);
	waiting_threads--;
	drop_removed(lookups, count);
	update_index(lookups, count);
}
