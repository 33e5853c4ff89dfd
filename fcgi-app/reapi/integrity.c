#include "reapi/integrity.h"

#include <string.h>

#include "base/text.h"

#define BLANKS " \t\r\n"

static bool
parse_checksum(struct checksum *checksum, const char *text)
{
	static const struct {
		const char *prefix;
		const EVP_MD *(*type)(void);
	} kinds[] = { { "sha256-", EVP_sha256 }, { "sha384-", EVP_sha384 },
		{ "sha512-", EVP_sha512 }, { "sha1-", EVP_sha1 } };
	struct buf bytes = { 0 };
	bool is_valid = false;

	for (size_t i = 0; i < COUNT(kinds); i++) {
		const char *digits = text_after(text, kinds[i].prefix);

		if (digits == NULL)
			continue;
		checksum->type = kinds[i].type();
		is_valid = base64_decode(&bytes, digits, strcspn(digits, "?" BLANKS)) &&
		    bytes.size == (size_t)EVP_MD_size(checksum->type);
	}
	if (is_valid)
		memcpy(checksum->bytes, bytes.data, bytes.size);
	buf_free(&bytes);
	return is_valid;
}

bool
integrity_parse(struct integrity *integrity, const char *text)
{
	integrity->count = 0;
	while (*(text += strspn(text, BLANKS)) != '\0' && integrity->count < CHECKSUMS_MAX) {
		integrity->count += parse_checksum(&integrity->checksums[integrity->count], text);
		text += strcspn(text, BLANKS);
	}
	return integrity->count > 0;
}

bool
checksum_sha256(const struct checksum *checksum, struct sha256 *sum)
{
	memcpy(sum->bytes, checksum->bytes, sizeof(sum->bytes));
	return checksum->type == EVP_sha256();
}

void
integrity_begin(struct integrity *integrity)
{
	for (size_t i = 0; i < integrity->count; i++) {
		struct checksum *each = &integrity->checksums[i];

		each->state = xcheck(EVP_MD_CTX_new());
		EVP_DigestInit_ex(each->state, each->type, NULL);
	}
}

void
integrity_add(struct integrity *integrity, const void *data, size_t size)
{
	for (size_t i = 0; i < integrity->count; i++)
		EVP_DigestUpdate(integrity->checksums[i].state, data, size);
}

bool
integrity_end(struct integrity *integrity)
{
	bool is_match = integrity->count == 0;

	for (size_t i = 0; i < integrity->count; i++) {
		struct checksum *each = &integrity->checksums[i];
		unsigned char bytes[EVP_MAX_MD_SIZE];
		unsigned size;

		is_match |= EVP_DigestFinal_ex(each->state, bytes, &size) == 1 &&
		    memcmp(bytes, each->bytes, size) == 0;
		EVP_MD_CTX_free(each->state);
	}
	return is_match;
}
