/* The little parsing of gRPC and of the API that protobuf-c does not do. Pure functions. */
#ifndef LARDER_WIRE_H
#define LARDER_WIRE_H

#include "base/digest.h"
#include "store/disk/key.h"

#define FRAME_HEAD_SIZE 5
#define RESOURCE_NAME_MAX 1024

struct frame_head {
	bool is_compressed;
	int64_t size;
};

bool frame_head_parse(struct frame_head *head, const unsigned char bytes[FRAME_HEAD_SIZE]);
void frame_head_write(unsigned char bytes[FRAME_HEAD_SIZE], size_t size);

/* Copies out field 1, a string, if the start of a message begins with it and holds all of it. */
bool wire_first_name(char name[RESOURCE_NAME_MAX], const unsigned char *start, size_t size);

/* A digest that has been checked: a SHA-256 in lower case, and a size that is not negative. */
struct blob {
	struct sha256 sum;
	int64_t size;
};

bool blob_parse(struct blob *blob, const char *hash, int64_t size);
bool blob_is_empty(const struct blob *blob);

/* Does it start with the hex digits of a hash that is shorter or longer than SHA-256? */
bool hash_is_foreign(const char *text);

#define SHA256_ONLY "The digest function must be SHA-256"
#define ZSTD_ONLY "The compressor must be zstd"

/* INSTANCE/[uploads/UUID/]blobs/HASH/SIZE, with compressed-blobs/zstd in place of blobs. */
struct resource {
	char instance[RESOURCE_NAME_MAX];
	struct blob blob;
	bool is_upload, is_zstd;
};

bool resource_parse(struct resource *resource, const char *name);

/* Says what is wrong with a name that resource_parse has refused. */
const char *resource_fault(const char *name);

/* False if instance_parse could need the token's scope. */
bool instance_is_complete(const char *instance, const char *account);

/*
 * The project that an instance name stands for. `account`, if given, comes before the first half of
 * "account/project". What neither names comes from the token's `scope`, and then from the settings.
 */
bool instance_parse(struct project *project, const char *instance, const char *account,
    const struct project *scope);

#endif
