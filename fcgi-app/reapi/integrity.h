/* The checksums of Subresource Integrity, such as "sha384-BASE64". Matching one is enough. */
#ifndef LARDER_INTEGRITY_H
#define LARDER_INTEGRITY_H

#include "base/digest.h"

#include <openssl/evp.h>

#define CHECKSUMS_MAX 8

struct integrity {
	struct checksum {
		const EVP_MD *type;
		unsigned char bytes[EVP_MAX_MD_SIZE];
		EVP_MD_CTX *state;
	} checksums[CHECKSUMS_MAX];
	size_t count;
};

/* Takes SHA-1, SHA-256, SHA-384 and SHA-512, and skips the rest. False if that leaves none. */
bool integrity_parse(struct integrity *integrity, const char *text);

/* False if it is of another kind. */
bool checksum_sha256(const struct checksum *checksum, struct sha256 *sum);

/* integrity_end says whether the bytes match. With no checksum, any do. */
void integrity_begin(struct integrity *integrity);
void integrity_add(struct integrity *integrity, const void *data, size_t size);
bool integrity_end(struct integrity *integrity);

#endif
