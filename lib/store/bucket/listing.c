#include "store/bucket/listing.h"

#include <stdlib.h>

#include "base/text.h"
#include "settings/settings.h"

#define DESCRIBED_AT_ONCE 64
#define TRIES_MAX 6

struct pass {
	struct listing *listing;
	const char *bucket;
	struct s3_page page;
	char **doomed;
	size_t doomed_count;

	/* The objects that wait to be described. */
	struct key keys[DESCRIBED_AT_ONCE];
	size_t places[DESCRIBED_AT_ONCE], count;
};

static bool
is_transient(enum result result)
{
	return result == R_BUSY || result == R_TIMEOUT;
}

static enum choice
choose(struct pass *pass, size_t place, const struct key *key, const struct seal *seal)
{
	struct listed object = { pass->page.keys[place], key, pass->page.modified_at[place], seal };
	enum choice choice = pass->listing->choose(pass->listing, &object);

	if (choice == OBJECT_DELETE)
		pass->doomed[pass->doomed_count++] = pass->page.keys[place];
	return choice;
}

/* Leaves those waiting that may be asked about again. */
static enum result
try_to_describe(struct pass *pass)
{
	struct http_call *calls = xcalloc(pass->count, sizeof(*calls));
	enum result worst = R_DONE;
	size_t left = 0;

	for (size_t i = 0; i < pass->count; i++) {
		calls[i].timeout = settings.s3_stall_timeout;
		remote_prepare_find(&calls[i], &pass->keys[i], 0);
	}
	http_run(calls, pass->count);
	for (size_t i = 0; i < pass->count; i++) {
		struct remote_object object;
		struct seal seal;
		enum result result = remote_read_reply(&calls[i], &pass->keys[i], &seal, &object);

		if (result == R_DONE) {
			choose(pass, pass->places[i], &pass->keys[i], &seal);
		} else if (result != R_MISSING) {
			worst = worst == R_FAILED ? worst : result;
			pass->places[left] = pass->places[i];
			pass->keys[left++] = pass->keys[i];
		}
		http_free(&calls[i]);
	}
	pass->count = left;
	free(calls);
	return worst;
}

static enum result
describe(struct pass *pass)
{
	enum result result = R_DONE;

	for (int try = 1;
	     pass->count > 0 && is_transient(result = try_to_describe(pass)) && try < TRIES_MAX;
	     try++)
		clock_sleep(remote_delay(try));
	pass->count = 0;
	return result;
}

static enum result
next_page(struct pass *pass)
{
	struct buf token = pass->page.token;
	enum result result;

	pass->page.token = (struct buf){ 0 };
	for (int try = 1;; try++) {
		s3_page_free(&pass->page);
		if (token.size > 0)
			buf_puts(&pass->page.token, token.data);
		result = s3_list(&pass->page, pass->bucket, pass->listing->prefix);
		if (result != R_BUSY || try == TRIES_MAX)
			break;
		clock_sleep(remote_delay(try));
	}
	buf_free(&token);
	return result;
}

static enum result
work_on_page(void *arg)
{
	struct pass *pass = arg;
	enum result result = next_page(pass);

	pass->doomed = xrealloc(pass->doomed, (pass->page.count + 1) * sizeof(char *));
	pass->doomed_count = 0;
	for (size_t i = 0; i < pass->page.count && result == R_DONE; i++) {
		struct key *key = &pass->keys[pass->count];
		const char *path = pass->page.keys[i];

		if (!key_parse(key, path) || !text_equal(remote_bucket(key), pass->bucket))
			key = NULL;
		if (text_after(path, pass->listing->prefix) != NULL &&
		    choose(pass, i, key, NULL) == OBJECT_DESCRIBE && key != NULL)
			pass->places[pass->count++] = i;
		if (pass->count == DESCRIBED_AT_ONCE)
			result = describe(pass);
	}
	return result ?: describe(pass) ?: pass->listing->result
	    ?: s3_delete_many(pass->bucket, pass->doomed, pass->doomed_count);
}

static enum result
run_in(struct listing *listing, const char *bucket)
{
	struct pass *pass = xcalloc(1, sizeof(*pass));
	enum result result;

	pass->listing = listing;
	pass->bucket = bucket;
	do {
		result = listing->deletes ? remote_run_alone(listing->project, work_on_page, pass)
		                          : work_on_page(pass);
		if (result == R_DONE &&
		    !listing->go_on(
		        (int64_t)(listing->deletes ? pass->doomed_count : pass->page.count), 0))
			result = R_CUT;
	} while (result == R_DONE && pass->page.token.size > 0);
	s3_page_free(&pass->page);
	free(pass->doomed);
	free(pass);
	return result;
}

enum result
listing_run(struct listing *listing)
{
	const char *const buckets[] = { settings.s3_bucket, settings.s3_xcode_cache_bucket };
	enum result result = R_DONE;

	for (size_t i = 0; i < COUNT(buckets) && result == R_DONE; i++)
		if (buckets[i] != NULL && (i == 0 || !text_equal(buckets[i], buckets[0])))
			result = run_in(listing, buckets[i]);
	return result;
}
