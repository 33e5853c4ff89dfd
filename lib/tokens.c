#include "tokens.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/file.h"
#include "base/json.h"
#include "base/text.h"
#include "base/thread.h"
#include "metrics.h"
#include "node.h"

/* An empty file for each token, dated its last use. It is apart so that nodes do not copy it. */
#define USES_FOLDER "token-uses"

/*
 * Ends the file name of a token that expires or only monitors. The first release would let such a
 * token read, or write for ever; under this name it does not find the token at all.
 */
#define LIMITED ".limited"

struct path {
	char text[sizeof(USES_FOLDER "/" LIMITED ".new") + SHA256_HEX_LENGTH];
};

static metric *epoch;

void
tokens_start(void)
{
	epoch = region_map("tokens", sizeof(*epoch), 1, NULL);
}

int64_t
tokens_epoch(void)
{
	return *epoch;
}

static struct path
path_of(const char *folder, const char *name, const char *suffix)
{
	struct path path;

	text_format(path.text, sizeof(path.text), "%s/%s%s", folder, name, suffix);
	return path;
}

static bool
announce(void)
{
	metric_add(epoch, 1);
	return file_sync(node_dir(), TOKENS_FOLDER) && file_sync(node_dir(), ".");
}

bool
tokens_put_file(const char *name, const struct buf *text)
{
	struct path draft = path_of(TOKENS_FOLDER, name, ".new"),
	            path = path_of(TOKENS_FOLDER, name, "");
	int fd = dir_make(node_dir(), TOKENS_FOLDER, 0700) != -1
	    ? openat(node_dir(), draft.text, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600)
	    : -1;
	bool is_put = fd != -1 && file_write(fd, text->data, text->size) && fsync(fd) == 0 &&
	    renameat(node_dir(), draft.text, node_dir(), path.text) == 0 && announce();

	file_close(fd);
	return is_put;
}

/* A failure is ignored: no request is refused because its time cannot be noted. */
static void
set_last_use(const struct token *token, int64_t time)
{
	int fd = dir_make(node_dir(), USES_FOLDER, 0700) != -1
	    ? openat(node_dir(), path_of(USES_FOLDER, token->hash.text, "").text,
	          O_WRONLY | O_CREAT | O_CLOEXEC, 0600)
	    : -1;

	if (fd != -1)
		file_set_mtime(fd, time * 1000000);
	file_close(fd);
}

int64_t
token_last_use(const struct token *token)
{
	struct stat st;

	return fstatat(node_dir(), path_of(USES_FOLDER, token->hash.text, "").text, &st, 0) == 0
	    ? file_mtime_ns(&st) / 1000000
	    : -1;
}

void
token_note_use(const struct token *token)
{
	int64_t now = clock_wall();

	if (token_last_use(token) / MINUTES != now / MINUTES) {
		thread_will_wait();
		set_last_use(token, now);
	}
}

bool
token_add(struct token *token, struct token_secret *secret)
{
	unsigned char bytes[(sizeof(secret->text) - sizeof(TOKEN_PREFIX)) / 2];
	bool expires = token->expires_at != INT64_MAX;
	json_object *record = json_object_new_object();
	struct buf text = { 0 };
	struct path name;

	random_fill(bytes, sizeof(bytes));
	hex_encode(stpcpy(secret->text, TOKEN_PREFIX), bytes, sizeof(bytes));
	token->hash = sha256_hex(sha256_of(secret->text, sizeof(secret->text) - 1));
	token->created_at = clock_wall();

	json_set_text(record, "name", token->name);
	rights_store(record, &token->rights);
	json_set_number(record, "created_at", token->created_at);
	if (expires)
		json_set_number(record, "expires_at", token->expires_at);
	json_finish(&text, record);

	text_format(name.text, sizeof(name.text), "%s%s", token->hash.text,
	    expires || token->rights.most == RIGHT_MONITOR ? LIMITED : "");
	bool is_added = tokens_put_file(name.text, &text);
	if (is_added)
		set_last_use(token, 0);
	buf_free(&text);
	return is_added;
}

static bool
remove_file(struct path path)
{
	return unlinkat(node_dir(), path.text, 0) == 0;
}

bool
token_revoke(const struct token *token)
{
	const char *name = token->hash.text;

	remove_file(path_of(USES_FOLDER, name, ""));
	return (remove_file(path_of(TOKENS_FOLDER, name, "")) ||
	           (errno == ENOENT && remove_file(path_of(TOKENS_FOLDER, name, LIMITED)))) &&
	    announce();
}

static bool
load_file(struct buf *text, const struct token *token, const char *suffix)
{
	return file_load(
	    text, node_dir(), path_of(TOKENS_FOLDER, token->hash.text, suffix).text, 4 * KiB);
}

bool
token_find(struct token *token, struct sha256 hash)
{
	struct buf text = { 0 };
	json_object *expiry;

	*token = (struct token){ .hash = sha256_hex(hash), .expires_at = INT64_MAX };
	if (!load_file(&text, token, "") &&
	    !(errno == ENOENT && load_file(&text, token, LIMITED))) {
		buf_free(&text);
		return false;
	}

	json_object *record = json_parse(text.data, text.size);
	const char *name = json_member_text(record, "name");
	bool is_sound = name != NULL && text_copy(token->name, sizeof(token->name), name) &&
	    rights_load(&token->rights, record);
	token->created_at = json_object_get_int64(json_member(record, "created_at", json_type_int));
	if (json_object_object_get_ex(record, "expires_at", &expiry))
		token->expires_at = json_object_get_int64(expiry);
	json_object_put(record);
	buf_free(&text);
	errno = EBADMSG;
	return is_sound;
}

static int
compare_ages(const void *a, const void *b)
{
	int64_t first = ((const struct token *)a)->created_at,
	        second = ((const struct token *)b)->created_at;

	return (first > second) - (first < second);
}

bool
tokens_list(struct token **tokens, size_t *count)
{
	struct dir_listing listing;
	struct sha256 hash;

	if (!dir_open(&listing, node_dir(), TOKENS_FOLDER) && errno != ENOENT)
		return false;
	*tokens = xcalloc(listing.count, sizeof(**tokens));
	*count = 0;
	for (size_t i = 0; i < listing.count; i++) {
		char *name = listing.names[i], *suffix = strchrnul(name, '.');

		if (text_equal(suffix, LIMITED))
			*suffix = '\0';
		*count += sha256_parse(&hash, name) && token_find(&(*tokens)[*count], hash);
	}
	qsort(*tokens, *count, sizeof(**tokens), compare_ages);
	dir_close(&listing);
	return true;
}
