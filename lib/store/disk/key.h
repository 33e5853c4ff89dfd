/*
 * Keys: the names of things in the store, the same on disk and in S3.
 *
 *     account/project/FOLDER/AB/CD/ID
 *     account/project/module/CATEGORY/AB/CD/HASH/NAME
 *
 * Only these functions make one, and they let no name leave its folder. Each returns false for a
 * name it refuses, and for NULL.
 */
#ifndef LARDER_KEY_H
#define LARDER_KEY_H

#include "base/base.h"

#define HANDLE_MAX 100 /* bytes in an account or project handle */
#define KEY_NAME_MAX 255
#define KEY_MAX 1024 /* S3's limit */

struct project {
	char name[2 * HANDLE_MAX + 2]; /* "account/project", in lower case */
};

struct key {
	int64_t id; /* digest_id of the path */
	char path[KEY_MAX];
};

bool project_make(struct project *project, const char *account, const char *handle);
bool project_parse(struct project *project, const char *name);

/* One component of a path: printable UTF-8 without slashes, and neither "." nor "..". */
bool key_name_is_valid(const char *name);

bool key_for_id(struct key *key, const struct project *project, const char *folder, const char *id);
bool key_for_cas(struct key *key, const struct project *project, const char *id);
bool key_for_module(struct key *key, const struct project *project, const char *category,
    const char *hash, const char *name);

/* For any printable text: the id is its SHA-256. */
bool key_for_text(
    struct key *key, const struct project *project, const char *folder, const char *text);

/* Of a key-value entry, which is a row here and an object in S3, and never a file. */
bool key_for_entry(struct key *key, const struct project *project, const char *id);

/* Takes only what one of the functions above could have made. */
bool key_parse(struct key *key, const char *path);

/* True for a folder that one of those keys could lie in, from the first shard down. */
bool key_is_shard(const char *path);

struct project key_project(const struct key *key);
bool key_is_cas(const struct key *key);
bool key_is_entry(const struct key *key);

#endif
