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
#include "metrics.h"
#include "node.h"

#define FOLDER "tokens"

struct path {
	char text[sizeof(FOLDER "/.new") + SHA256_HEX_LENGTH];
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
path_of(const struct token *token, const char *suffix)
{
	struct path path;

	text_format(path.text, sizeof(path.text), FOLDER "/%s%s", token->hash.text, suffix);
	return path;
}

static bool
announce(void)
{
	metric_add(epoch, 1);
	return file_sync(node_dir(), FOLDER) && file_sync(node_dir(), ".");
}

bool
token_add(struct token *token, struct token_secret *secret)
{
	unsigned char bytes[(sizeof(secret->text) - sizeof(TOKEN_PREFIX)) / 2];
	json_object *record = json_object_new_object();
	struct buf text = { 0 };

	random_fill(bytes, sizeof(bytes));
	hex_encode(stpcpy(secret->text, TOKEN_PREFIX), bytes, sizeof(bytes));
	token->hash = sha256_hex(sha256_of(secret->text, sizeof(secret->text) - 1));
	token->created_at = clock_wall();

	json_set_text(record, "name", token->name);
	json_set_text(record, "scope", token->scope.name);
	json_set_text(record, "access", token->may_write ? "write" : "read");
	json_set_number(record, "created_at", token->created_at);
	json_finish(&text, record);

	struct path draft = path_of(token, ".new"), path = path_of(token, "");
	int fd = dir_make(node_dir(), FOLDER, 0700) != -1
	    ? openat(node_dir(), draft.text, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600)
	    : -1;
	bool is_added = fd != -1 && file_write(fd, text.data, text.size) && fsync(fd) == 0 &&
	    renameat(node_dir(), draft.text, node_dir(), path.text) == 0 && announce();
	file_close(fd);
	buf_free(&text);
	return is_added;
}

bool
token_revoke(const struct token *token)
{
	return unlinkat(node_dir(), path_of(token, "").text, 0) == 0 && announce();
}

bool
token_find(struct token *token, struct sha256 hash)
{
	struct buf text = { 0 };

	*token = (struct token){ .hash = sha256_hex(hash) };
	if (!file_load(&text, node_dir(), path_of(token, "").text, 4 * KiB)) {
		buf_free(&text);
		return false;
	}

	json_object *record = json_parse(text.data, text.size);
	const char *name = json_member_text(record, "name"),
	           *scope = json_member_text(record, "scope");
	bool is_sound = name != NULL && scope != NULL &&
	    text_copy(token->name, sizeof(token->name), name) &&
	    text_copy(token->scope.name, sizeof(token->scope.name), scope);
	token->may_write = text_equal(json_member_text(record, "access"), "write");
	token->created_at = json_object_get_int64(json_member(record, "created_at", json_type_int));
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

	if (!dir_open(&listing, node_dir(), FOLDER) && errno != ENOENT)
		return false;
	*tokens = xcalloc(listing.count, sizeof(**tokens));
	*count = 0;
	for (size_t i = 0; i < listing.count; i++)
		*count +=
		    sha256_parse(&hash, listing.names[i]) && token_find(&(*tokens)[*count], hash);
	qsort(*tokens, *count, sizeof(**tokens), compare_ages);
	dir_close(&listing);
	return true;
}

bool
token_covers(const struct token *token, const struct project *project)
{
	if (token->scope.name[0] == '\0')
		return true;

	const char *rest = project != NULL ? text_after(project->name, token->scope.name) : NULL;
	return rest != NULL && (*rest == '\0' || *rest == '/');
}
