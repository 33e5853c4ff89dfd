/* SHA-256, HMAC and random numbers, over OpenSSL and the kernel. */
#ifndef LARDER_DIGEST_H
#define LARDER_DIGEST_H

#include "base/base.h"

#define SHA256_SIZE 32
#define SHA256_HEX_LENGTH 64

struct sha256 {
	unsigned char bytes[SHA256_SIZE];
};

struct sha256_hex {
	char text[SHA256_HEX_LENGTH + 1];
};

struct sha256 sha256_of(const void *data, size_t size);
bool sha256_of_file(struct sha256 *sum, int fd, int64_t offset, int64_t size);
struct sha256 sha256_hmac(const void *key, size_t key_size, const char *text);
struct sha256_hex sha256_hex(struct sha256 sum);
bool sha256_parse(struct sha256 *sum, const char *hex);
bool sha256_equal(struct sha256 a, struct sha256 b);

/* The first 63 bits of a text's SHA-256, never 0: a name that is cheap to store and compare. */
int64_t digest_id(const char *text);

/* A quick mix of some numbers into one that digest_id gave. It is no defence against forgery. */
static inline int64_t
fingerprint_of(int64_t id, const int64_t *numbers, size_t count)
{
	uint64_t mix = (uint64_t)id;

	for (size_t i = 0; i < count; i++)
		mix = (mix ^ mix >> 32 ^ (uint64_t)numbers[i]) * UINT64_C(0x9e3779b97f4a7c15);
	return (int64_t)mix;
}

/* A SHA-256 in the making. hasher_end frees it. */
struct hasher;

struct hasher *hasher_begin(void);
void hasher_add(struct hasher *hasher, const void *data, size_t size);
bool hasher_sink(void *hasher, const void *data, size_t size);
struct sha256 hasher_end(struct hasher *hasher);

void random_fill(void *to, size_t size);

/* 63 random bits, never 0. */
int64_t random_id(void);

#endif
