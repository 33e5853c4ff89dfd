#include "auth/jwt.h"

#include <string.h>

#include <openssl/ec.h>
#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/hmac.h>

#include "base/clock.h"
#include "base/text.h"
#include "settings/public_keys.h"
#include "settings/settings.h"

#define P256_SIZE 32
#define ISSUER "tuist"

/* The issuer's clock may be a little ahead of ours. */
#define NOT_BEFORE_LEEWAY (60 * SECONDS)

/* The memory that parsing may take. The header is parsed before anything is verified. */
#define HEADER_COST_MAX (64 * KiB)
#define CLAIMS_COST_MAX MiB

static struct public_keys trusted;

bool
jwt_start(void)
{
	return public_keys_load(&trusted);
}

static bool
verify_hs512(const char *text, size_t size, const struct buf *signature)
{
	const char *secret = settings.guardian_secret_key;
	unsigned char mac[EVP_MAX_MD_SIZE];
	unsigned mac_size;

	return secret != NULL &&
	    HMAC(EVP_sha512(), secret, (int)strlen(secret), (const unsigned char *)text, size, mac,
	        &mac_size) != NULL &&
	    signature->size == mac_size && CRYPTO_memcmp(mac, signature->data, mac_size) == 0;
}

/* A JWT holds the two numbers side by side; OpenSSL wants them in DER. */
static bool
verify_es256(const char *text, size_t size, const struct buf *signature)
{
	const unsigned char *raw = (const unsigned char *)signature->data;
	unsigned char *der = NULL;
	bool is_verified = false;

	if (signature->size != 2 * (size_t)P256_SIZE)
		return false;

	ECDSA_SIG *numbers = xcheck(ECDSA_SIG_new());
	ECDSA_SIG_set0(numbers, xcheck(BN_bin2bn(raw, P256_SIZE, NULL)),
	    xcheck(BN_bin2bn(raw + P256_SIZE, P256_SIZE, NULL)));
	int der_size = i2d_ECDSA_SIG(numbers, &der);
	for (size_t i = 0; i < trusted.count && der_size > 0 && !is_verified; i++) {
		EVP_MD_CTX *context = xcheck(EVP_MD_CTX_new());

		is_verified =
		    EVP_DigestVerifyInit(context, NULL, EVP_sha256(), NULL, trusted.keys[i]) == 1 &&
		    EVP_DigestVerify(
		        context, der, (size_t)der_size, (const unsigned char *)text, size) == 1;
		EVP_MD_CTX_free(context);
	}
	OPENSSL_free(der);
	ECDSA_SIG_free(numbers);
	ERR_clear_error();
	return is_verified;
}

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

static bool
is_signed(const char *token, const char *first_dot, const char *last_dot, bool *needs_issuer)
{
	json_object *header = decode_object(token, first_dot, HEADER_COST_MAX);
	const char *algorithm = json_member_text(header, "alg");
	size_t size = (size_t)(last_dot - token);
	struct buf signature = { 0 };

	*needs_issuer = text_equal(algorithm, "ES256");
	bool is_good = !json_object_object_get_ex(header, "crit", NULL) &&
	    base64_decode(&signature, last_dot + 1, strlen(last_dot + 1)) &&
	    (text_equal(algorithm, "HS512")
	            ? verify_hs512(token, size, &signature)
	            : text_equal(algorithm, "ES256") && verify_es256(token, size, &signature));
	buf_free(&signature);
	json_object_put(header);
	return is_good;
}

static struct verdicts
judge(json_object *claims, const struct project *project)
{
	json_object *grants = json_member(claims, "cache_grants", json_type_object);

	/* The server refuses a cache token as a credential, so there is no use in asking it. */
	enum verdict otherwise =
	    text_equal(json_member_text(claims, "typ"), "cache") ? VERDICT_FORBIDDEN : VERDICT_NONE;

	if (grants == NULL &&
	    verdict_is_listed(json_member(claims, "projects", json_type_array), project))
		return verdicts_alike(VERDICT_ALLOWED);
	return verdicts_from_grants(grants, project,
	    verdict_is_unpaid(claims, "cache_payment_required", project), otherwise);
}

/* The claims of a token that is signed by a key of ours, or NULL. */
static json_object *
verify(const char *token, struct jwt *jwt)
{
	const char *first_dot = strchr(token, '.'), *last_dot = strrchr(token, '.');
	bool needs_issuer;

	*jwt = (struct jwt){ .expires_at = INT64_MAX };
	if (first_dot == last_dot || !is_signed(token, first_dot, last_dot, &needs_issuer))
		return NULL;

	json_object *claims = decode_object(first_dot + 1, last_dot, CLAIMS_COST_MAX);
	jwt->expires_at = time_claim(claims, "exp", INT64_MAX, 0);
	jwt->is_verified = claims != NULL && clock_wall() < jwt->expires_at &&
	    time_claim(claims, "nbf", 0, INT64_MAX) <= clock_wall() + NOT_BEFORE_LEEWAY &&
	    (!needs_issuer || text_equal(json_member_text(claims, "iss"), ISSUER));
	return claims;
}

struct jwt
jwt_examine(const char *token, const struct project *project)
{
	struct jwt jwt;
	json_object *claims = verify(token, &jwt);

	if (jwt.is_verified) {
		jwt.verdicts = judge(claims, project);
		writer_name_tuist(jwt.verdicts.writer, claims, token);
	}
	json_object_put(claims);
	return jwt;
}

bool
jwt_scope(const char *token, struct project *scope)
{
	struct jwt jwt;
	json_object *claims = verify(token, &jwt);
	json_object *grants = json_member(claims, "cache_grants", json_type_object);
	json_object *by_project = json_member(grants, "project", json_type_object);
	json_object *lists[] = { json_member(by_project, "read", json_type_array),
		json_member(by_project, "write", json_type_array),
		grants == NULL ? json_member(claims, "projects", json_type_array) : NULL };
	bool is_final =
	    settings.server_url == NULL || text_equal(json_member_text(claims, "typ"), "cache");

	*scope = verdict_common_scope(lists, COUNT(lists));
	json_object_put(claims);
	return is_final;
}

int64_t
jwt_read_accepted(const char *token, char *writer)
{
	const char *first_dot = strchr(token, '.'), *last_dot = strrchr(token, '.');
	json_object *claims =
	    first_dot != last_dot ? decode_object(first_dot + 1, last_dot, CLAIMS_COST_MAX) : NULL;
	int64_t expires_at = time_claim(claims, "exp", INT64_MAX, 0);

	if (*writer == '\0')
		writer_name_tuist(writer, claims, token);
	json_object_put(claims);
	return expires_at;
}
