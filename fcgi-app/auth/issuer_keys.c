#include "auth/issuer_keys.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/digest.h"
#include "base/file.h"
#include "base/text.h"
#include "base/thread.h"
#include "issuer.h"
#include "log.h"
#include "metrics.h"
#include "node.h"
#include "settings/settings.h"

#define FOLDER "issuers"
#define FILE_MAX MiB

/* How long the last keys stand while their issuer cannot be reached. */
#define OUTAGE_GRACE (7 * DAYS)

/* A token that the last keys verify waits for a failing issuer at most this often. */
#define OUTAGE_PAUSE MINUTES

#define FETCH_TIME (ISSUER_FETCH_TIME + 2 * SECONDS)
#define POLL_MIN 2

/* The last attempt for each issuer. Times are on the steady clock. */
static struct attempts {
	pthread_mutex_t mutex;
	struct attempt {
		int64_t issuer, busy_until, ended_at;
		bool has_failed;
	} of[64];
} * shared;

enum fetch_state {
	FETCH_BEGUN,     /* fetch, then end_fetch */
	FETCH_BUSY,      /* another request is fetching */
	FETCH_SUCCEEDED, /* too lately to try again */
	FETCH_FAILED,    /* likewise */
};

static void
reset(void *region)
{
	memset(region, 0, sizeof(struct attempts));
	region_mutex_init(&((struct attempts *)region)->mutex);
}

void
issuer_keys_start(void)
{
	shared = region_map("issuers", sizeof(*shared), 1, reset);
}

/* With more issuers than slots, the one that has been left alone longest makes way. */
static struct attempt *
attempt_for(int64_t issuer)
{
	struct attempt *oldest = shared->of;

	for (struct attempt *attempt = shared->of; attempt < shared->of + COUNT(shared->of);
	     attempt++) {
		if (attempt->issuer == issuer)
			return attempt;
		if (max64(attempt->busy_until, attempt->ended_at) <
		    max64(oldest->busy_until, oldest->ended_at))
			oldest = attempt;
	}
	*oldest = (struct attempt){ issuer };
	return oldest;
}

static enum fetch_state
begin_fetch(int64_t issuer, bool is_needed)
{
	int64_t now = clock_steady(), pause = max64(settings.auth_failure_ttl, SECONDS);
	enum fetch_state state = FETCH_BEGUN;

	region_lock(&shared->mutex);
	struct attempt *attempt = attempt_for(issuer);
	if (attempt->has_failed && !is_needed)
		pause = max64(pause, OUTAGE_PAUSE);
	if (now < attempt->busy_until)
		state = FETCH_BUSY;
	else if (attempt->ended_at != 0 && now < attempt->ended_at + pause)
		state = attempt->has_failed ? FETCH_FAILED : FETCH_SUCCEEDED;
	else
		attempt->busy_until = now + FETCH_TIME;
	region_unlock(&shared->mutex);
	return state;
}

static void
end_fetch(int64_t issuer, bool has_failed)
{
	region_lock(&shared->mutex);
	*attempt_for(issuer) = (struct attempt){ issuer, 0, clock_steady(), has_failed };
	region_unlock(&shared->mutex);
}

/* Half of the threads may wait for another's fetch; the rest are for hits. */
static enum fetch_state
wait_for_fetch(int64_t issuer)
{
	static metric waiting;
	int64_t began = clock_steady();
	enum fetch_state state = FETCH_BUSY;

	thread_will_wait();
	bool may_wait = ++waiting <= settings.fcgi_threads / 2;
	while (state == FETCH_BUSY && may_wait && clock_steady() < began + FETCH_TIME) {
		clock_sleep(POLL_MIN + (clock_steady() - began) / 8);
		state = begin_fetch(issuer, true);
	}
	waiting--;
	return state;
}

static struct sha256_hex
file_name(const char *issuer)
{
	return sha256_hex(sha256_of(issuer, strlen(issuer)));
}

/* VERDICT_OUTAGE if there are no keys to go by. Their age counts also if the clock went back. */
static enum verdict
verify_by_kept(const char *issuer, const struct jws *jws, int64_t *age)
{
	char path[sizeof(FOLDER "/") + SHA256_HEX_LENGTH];
	struct buf text = { 0 };

	text_format(path, sizeof(path), FOLDER "/%s", file_name(issuer).text);

	json_object *set =
	    file_load(&text, node_dir(), path, FILE_MAX) ? json_parse(text.data, text.size) : NULL;
	*age = llabs(
	    clock_wall() - json_object_get_int64(json_member(set, "fetched_at", json_type_int)));

	enum verdict verdict = *age > OUTAGE_GRACE ? VERDICT_OUTAGE
	    : jws_is_signed_by_set(jws, set)       ? VERDICT_ALLOWED
	                                           : VERDICT_UNKNOWN;
	json_object_put(set);
	buf_free(&text);
	return verdict;
}

/* Frees `set`. file_replace has one temporary name for a folder, hence the lock. */
static bool
keep(const char *issuer, json_object *set)
{
	int lock = lock_take(FOLDER, LOCK_EXCLUSIVE);
	struct buf text = { 0 };

	json_set_number(set, "fetched_at", clock_wall());
	json_finish(&text, set);

	bool is_kept =
	    lock != -1 && file_replace(node_dir(), FOLDER, file_name(issuer).text, text.data);
	if (!is_kept) {
		log_error("cannot keep the keys of %s in %s: %s", issuer, settings.data_dir,
		    strerror(errno));
		metrics_count(COUNT_ERROR_STORAGE);
	}
	lock_release(lock);
	buf_free(&text);
	return is_kept;
}

static enum verdict
verify_by_fetched(const char *issuer, const struct jws *jws)
{
	enum verdict verdict = VERDICT_OUTAGE;
	struct buf error = { 0 };

	thread_will_wait();
	json_object *set = issuer_fetch_keys(issuer, &error);
	if (set != NULL) {
		verdict = jws_is_signed_by_set(jws, set) ? VERDICT_ALLOWED : VERDICT_UNKNOWN;
	} else {
		log_error("cannot get the keys of %s: %s", issuer, error.data);
		metrics_count(COUNT_ERROR_AUTH_SERVER);
	}
	end_fetch(digest_id(issuer), set == NULL || !keep(issuer, set));
	buf_free(&error);
	return verdict;
}

enum verdict
issuer_keys_verify(const char *issuer, const struct jws *jws)
{
	int64_t age;
	bool is_verified = verify_by_kept(issuer, jws, &age) == VERDICT_ALLOWED;

	if (is_verified && age < settings.auth_success_ttl)
		return VERDICT_ALLOWED;

	enum fetch_state state = begin_fetch(digest_id(issuer), !is_verified);
	if (state == FETCH_BUSY && !is_verified)
		state = wait_for_fetch(digest_id(issuer));
	if (state == FETCH_SUCCEEDED)
		return verify_by_kept(issuer, jws, &age);

	enum verdict verdict =
	    state == FETCH_BEGUN ? verify_by_fetched(issuer, jws) : VERDICT_OUTAGE;
	return verdict == VERDICT_OUTAGE && is_verified ? VERDICT_ALLOWED : verdict;
}
