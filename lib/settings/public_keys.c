#include "settings/public_keys.h"

#include <string.h>

#include <openssl/evp.h>
#include <openssl/pem.h>

#include "base/text.h"
#include "settings/settings.h"

static bool
is_p256(EVP_PKEY *key)
{
	char curve[32];

	return key != NULL && EVP_PKEY_get_group_name(key, curve, sizeof(curve), NULL) &&
	    text_equal(curve, SN_X9_62_prime256v1);
}

bool
public_keys_load(struct public_keys *set)
{
	public_keys_free(set);
	for (const char *pem = settings.cache_token_public_key;
	     pem != NULL && (pem = strstr(pem, "-----BEGIN ")) != NULL; pem++) {
		if (set->count == COUNT(set->keys) ||
		    text_after(pem, "-----BEGIN PUBLIC KEY-----") == NULL)
			return false;

		BIO *text = xcheck(BIO_new_mem_buf(pem, -1));
		EVP_PKEY *key = set->keys[set->count++] =
		    PEM_read_bio_PUBKEY(text, NULL, NULL, NULL);
		BIO_free(text);
		if (!is_p256(key))
			return false;
	}
	return true;
}

void
public_keys_free(struct public_keys *set)
{
	while (set->count > 0)
		EVP_PKEY_free(set->keys[--set->count]);
}
