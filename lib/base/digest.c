#define OPENSSL_SUPPRESS_DEPRECATED

#include "base/digest.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

#include <openssl/evp.h>
#include <openssl/hmac.h>
#include <openssl/sha.h>

#include "base/file.h"
#include "base/text.h"
#include "log.h"

/* The older functions, since the newer ones look the algorithm up and allocate for each hash. */
struct hasher {
	SHA256_CTX context;
};

struct hasher *
hasher_begin(void)
{
	struct hasher *hasher = xmalloc(sizeof(*hasher));

	SHA256_Init(&hasher->context);
	return hasher;
}

void
hasher_add(struct hasher *hasher, const void *data, size_t size)
{
	SHA256_Update(&hasher->context, data, size);
}

struct sha256
hasher_end(struct hasher *hasher)
{
	struct sha256 sum;

	SHA256_Final(sum.bytes, &hasher->context);
	free(hasher);
	return sum;
}

struct sha256
sha256_of(const void *data, size_t size)
{
	SHA256_CTX context;
	struct sha256 sum;

	SHA256_Init(&context);
	SHA256_Update(&context, data, size);
	SHA256_Final(sum.bytes, &context);
	return sum;
}

bool
hasher_sink(void *arg, const void *data, size_t size)
{
	hasher_add(arg, data, size);
	return true;
}

bool
sha256_of_file(struct sha256 *sum, int fd, int64_t offset, int64_t size)
{
	struct hasher *hasher = hasher_begin();
	bool is_whole = file_pour(fd, offset, size, hasher_sink, hasher);

	*sum = hasher_end(hasher);
	return is_whole;
}

struct sha256
sha256_hmac(const void *key, size_t key_size, const char *text)
{
	struct sha256 sum;

	if (HMAC(EVP_sha256(), key, (int)key_size, (const unsigned char *)text, strlen(text),
	        sum.bytes, NULL) == NULL)
		log_fatal("OpenSSL cannot compute an HMAC");
	return sum;
}

struct sha256_hex
sha256_hex(struct sha256 sum)
{
	struct sha256_hex hex;

	hex_encode(hex.text, sum.bytes, sizeof(sum.bytes));
	return hex;
}

bool
sha256_parse(struct sha256 *sum, const char *hex)
{
	return hex != NULL && hex_decode(sum->bytes, sizeof(sum->bytes), hex);
}

bool
sha256_equal(struct sha256 a, struct sha256 b)
{
	return memcmp(a.bytes, b.bytes, sizeof(a.bytes)) == 0;
}

static int64_t
id_from(const unsigned char bytes[8])
{
	uint64_t bits = 0;

	for (int i = 0; i < 8; i++)
		bits = bits << 8 | bytes[i];
	return max64((int64_t)(bits >> 1), 1);
}

int64_t
digest_id(const char *text)
{
	struct sha256 sum = sha256_of(text, strlen(text));

	return id_from(sum.bytes);
}

void
random_fill(void *to, size_t size)
{
	if (getentropy(to, size) == -1)
		log_fatal("cannot get random bytes: %s", strerror(errno));
}

int64_t
random_id(void)
{
	unsigned char bytes[8];

	random_fill(bytes, sizeof(bytes));
	return id_from(bytes);
}
