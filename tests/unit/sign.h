/* Making JSON Web Tokens, for the unit tests and the fuzz targets. */
#ifndef LARDER_TESTS_SIGN_H
#define LARDER_TESTS_SIGN_H

#include "base/text.h"

#include <string.h>

#include <openssl/hmac.h>

/* Appends in base64url, without padding. */
static inline void
add_segment(struct buf *token, const void *data, size_t size)
{
	size_t start = token->size;

	base64_encode(token, data, size);
	buf_truncate(token, strcspn(token->data, "="));
	for (char *at = token->data + start; (at = strpbrk(at, "+/")) != NULL;)
		*at = *at == '+' ? '-' : '_';
}

/* Fills `token` with what a signature covers. */
static inline void
begin_token(struct buf *token, const char *header, const char *claims)
{
	buf_truncate(token, 0);
	add_segment(token, header, strlen(header));
	buf_puts(token, ".");
	add_segment(token, claims, strlen(claims));
}

static inline void
sign_hs512(struct buf *token, const char *secret)
{
	unsigned char mac[EVP_MAX_MD_SIZE];
	unsigned size = 0;

	HMAC(EVP_sha512(), secret, (int)strlen(secret), (unsigned char *)token->data, token->size,
	    mac, &size);
	buf_puts(token, ".");
	add_segment(token, mac, size);
}

#endif
