#include "auth/jws.h"

#include <string.h>

#include <openssl/core_names.h>
#include <openssl/ec.h>
#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/hmac.h>
#include <openssl/param_build.h>

#include "base/clock.h"
#include "base/text.h"

#define P256_SIZE ((size_t)32)
#define RSA_BITS_MIN 2048

/* The issuer's clock may be a little ahead of ours. */
#define NOT_BEFORE_LEEWAY (60 * SECONDS)

/* The memory that parsing may take, before anything is verified. */
#define HEADER_COST_MAX (64 * KiB)
#define CLAIMS_COST_MAX MiB

static const char *const algorithm_names[] = {
	[JWS_HS512] = "HS512",
	[JWS_ES256] = "ES256",
	[JWS_RS256] = "RS256",
};

static json_object *
decode_object(const char *start, const char *end, int64_t cost_max)
{
	struct json_filter filter = { .cost_max = cost_max };
	struct buf text = { 0 };

	if (base64_decode(&text, start, (size_t)(end - start)))
		json_filter_add(&filter, text.data, text.size);
	buf_free(&text);
	return json_filter_end(&filter);
}

void
jws_open(struct jws *jws, const char *token)
{
	const char *first_dot = strchr(token, '.'), *last_dot = strrchr(token, '.');

	*jws = (struct jws){ .text = token };
	if (first_dot == last_dot)
		return;
	jws->header = decode_object(token, first_dot, HEADER_COST_MAX);
	jws->size = (size_t)(last_dot - token);
	if (json_object_object_get_ex(jws->header, "crit", NULL) ||
	    !base64_decode(&jws->signature, last_dot + 1, strlen(last_dot + 1)))
		return;
	for (enum jws_algorithm each = 0; each < COUNT(algorithm_names); each++)
		if (text_equal(json_member_text(jws->header, "alg"), algorithm_names[each]))
			jws->algorithm = each;
}

void
jws_close(struct jws *jws)
{
	json_object_put(jws->header);
	buf_free(&jws->signature);
}

bool
jws_is_signed_with(const struct jws *jws, const char *secret)
{
	unsigned char mac[EVP_MAX_MD_SIZE];
	unsigned size;

	return jws->algorithm == JWS_HS512 &&
	    HMAC(EVP_sha512(), secret, (int)strlen(secret), (const unsigned char *)jws->text,
	        jws->size, mac, &size) != NULL &&
	    jws->signature.size == size && CRYPTO_memcmp(mac, jws->signature.data, size) == 0;
}

static bool
verify(const struct jws *jws, EVP_PKEY *key, const void *signature, size_t size)
{
	EVP_MD_CTX *context = xcheck(EVP_MD_CTX_new());
	bool is_verified = EVP_DigestVerifyInit(context, NULL, EVP_sha256(), NULL, key) == 1 &&
	    EVP_DigestVerify(
	        context, signature, size, (const unsigned char *)jws->text, jws->size) == 1;

	EVP_MD_CTX_free(context);
	ERR_clear_error();
	return is_verified;
}

static BIGNUM *
number_of(const char *bytes, size_t size)
{
	return xcheck(BN_bin2bn((const unsigned char *)bytes, (int)size, NULL));
}

/* A JWT holds the two numbers side by side; OpenSSL wants them in DER. */
static bool
verify_es256(const struct jws *jws, EVP_PKEY *key)
{
	const char *raw = jws->signature.data;
	unsigned char *der = NULL;

	if (jws->signature.size != 2 * P256_SIZE)
		return false;

	ECDSA_SIG *numbers = xcheck(ECDSA_SIG_new());
	ECDSA_SIG_set0(numbers, number_of(raw, P256_SIZE), number_of(raw + P256_SIZE, P256_SIZE));
	int size = i2d_ECDSA_SIG(numbers, &der);
	bool is_verified = size > 0 && verify(jws, key, der, (size_t)size);
	OPENSSL_free(der);
	ECDSA_SIG_free(numbers);
	return is_verified;
}

bool
jws_is_signed_by(const struct jws *jws, EVP_PKEY *key)
{
	if (jws->algorithm == JWS_ES256)
		return EVP_PKEY_is_a(key, "EC") && verify_es256(jws, key);
	return jws->algorithm == JWS_RS256 && EVP_PKEY_is_a(key, "RSA") &&
	    EVP_PKEY_get_bits(key) >= RSA_BITS_MIN &&
	    verify(jws, key, buf_text(&jws->signature), jws->signature.size);
}

/* Frees the builder. NULL if OpenSSL refuses the key. */
static EVP_PKEY *
build_key(const char *type, OSSL_PARAM_BLD *builder)
{
	OSSL_PARAM *parameters = xcheck(OSSL_PARAM_BLD_to_param(builder));
	EVP_PKEY_CTX *context = xcheck(EVP_PKEY_CTX_new_from_name(NULL, type, NULL));
	EVP_PKEY *key = NULL;

	if (EVP_PKEY_fromdata_init(context) != 1 ||
	    EVP_PKEY_fromdata(context, &key, EVP_PKEY_PUBLIC_KEY, parameters) != 1)
		ERR_clear_error();
	EVP_PKEY_CTX_free(context);
	OSSL_PARAM_free(parameters);
	OSSL_PARAM_BLD_free(builder);
	return key;
}

static bool
decode_member(struct buf *to, json_object *jwk, const char *name)
{
	const char *text = json_member_text(jwk, name);

	return text != NULL && *text != '\0' && base64_decode(to, text, strlen(text));
}

static EVP_PKEY *
rsa_key(json_object *jwk)
{
	struct buf n = { 0 }, e = { 0 };
	EVP_PKEY *key = NULL;

	if (decode_member(&n, jwk, "n") && decode_member(&e, jwk, "e")) {
		BIGNUM *modulus = number_of(n.data, n.size), *exponent = number_of(e.data, e.size);
		OSSL_PARAM_BLD *builder = xcheck(OSSL_PARAM_BLD_new());

		OSSL_PARAM_BLD_push_BN(builder, OSSL_PKEY_PARAM_RSA_N, modulus);
		OSSL_PARAM_BLD_push_BN(builder, OSSL_PKEY_PARAM_RSA_E, exponent);
		key = build_key("RSA", builder);
		BN_free(modulus);
		BN_free(exponent);
	}
	buf_free(&n);
	buf_free(&e);
	return key;
}

/* Some libraries leave out a coordinate's leading zeros. */
static bool
decode_coordinate(unsigned char *to, json_object *jwk, const char *name)
{
	struct buf bytes = { 0 };
	bool fits = decode_member(&bytes, jwk, name) && bytes.size <= P256_SIZE;

	if (fits)
		memcpy(to + P256_SIZE - bytes.size, buf_text(&bytes), bytes.size);
	buf_free(&bytes);
	return fits;
}

static EVP_PKEY *
p256_key(json_object *jwk)
{
	unsigned char point[1 + 2 * P256_SIZE] = { POINT_CONVERSION_UNCOMPRESSED };

	if (!text_equal(json_member_text(jwk, "crv"), "P-256") ||
	    !decode_coordinate(point + 1, jwk, "x") ||
	    !decode_coordinate(point + 1 + P256_SIZE, jwk, "y"))
		return NULL;

	OSSL_PARAM_BLD *builder = xcheck(OSSL_PARAM_BLD_new());
	OSSL_PARAM_BLD_push_utf8_string(
	    builder, OSSL_PKEY_PARAM_GROUP_NAME, SN_X9_62_prime256v1, 0);
	OSSL_PARAM_BLD_push_octet_string(builder, OSSL_PKEY_PARAM_PUB_KEY, point, sizeof(point));
	return build_key("EC", builder);
}

static bool
is_absent_or(json_object *object, const char *name, const char *text)
{
	return !json_object_object_get_ex(object, name, NULL) ||
	    text_equal(json_member_text(object, name), text);
}

/* NULL unless the key is meant for this token. */
static EVP_PKEY *
key_for(const struct jws *jws, json_object *jwk)
{
	const char *type = json_member_text(jwk, "kty");

	if (!is_absent_or(jws->header, "kid", json_member_text(jwk, "kid")) ||
	    !is_absent_or(jwk, "use", "sig") ||
	    !is_absent_or(jwk, "alg", algorithm_names[jws->algorithm]))
		return NULL;
	if (jws->algorithm == JWS_RS256 && text_equal(type, "RSA"))
		return rsa_key(jwk);
	return jws->algorithm == JWS_ES256 && text_equal(type, "EC") ? p256_key(jwk) : NULL;
}

bool
jws_is_signed_by_set(const struct jws *jws, json_object *set)
{
	json_object *keys = json_member(set, "keys", json_type_array);
	bool is_signed = false;

	for (size_t i = 0; i < json_length(keys) && !is_signed; i++) {
		EVP_PKEY *key = key_for(jws, json_object_array_get_idx(keys, i));

		is_signed = key != NULL && jws_is_signed_by(jws, key);
		EVP_PKEY_free(key);
	}
	return is_signed;
}

json_object *
jws_claims(const char *token)
{
	const char *first_dot = strchr(token, '.'), *last_dot = strrchr(token, '.');

	return first_dot != last_dot ? decode_object(first_dot + 1, last_dot, CLAIMS_COST_MAX)
	                             : NULL;
}

/* A claim in seconds. One that is no number gives `if_malformed`, which never lets a token in. */
static int64_t
time_claim(json_object *claims, const char *name, int64_t if_absent, int64_t if_malformed)
{
	json_object *claim;

	if (!json_object_object_get_ex(claims, name, &claim))
		return if_absent;

	double seconds = json_object_get_double(claim);
	if ((!json_object_is_type(claim, json_type_int) &&
	        !json_object_is_type(claim, json_type_double)) ||
	    !(seconds >= 0))
		return if_malformed;
	return seconds < 1e15 ? (int64_t)(seconds * 1000) : INT64_MAX;
}

int64_t
jws_expiry(json_object *claims)
{
	return time_claim(claims, "exp", INT64_MAX, 0);
}

bool
jws_is_current(json_object *claims)
{
	int64_t now = clock_wall();

	return now < jws_expiry(claims) &&
	    time_claim(claims, "nbf", 0, INT64_MAX) <= now + NOT_BEFORE_LEEWAY;
}
