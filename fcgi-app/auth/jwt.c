#include "auth/jwt.h"

#include "auth/jws.h"
#include "base/text.h"
#include "settings/public_keys.h"
#include "settings/settings.h"

#define ISSUER "tuist"

static struct public_keys trusted;

bool
jwt_start(void)
{
	return public_keys_load(&trusted);
}

static bool
is_signed(const struct jws *jws)
{
	if (jws->algorithm == JWS_HS512)
		return settings.guardian_secret_key != NULL &&
		    jws_is_signed_with(jws, settings.guardian_secret_key);
	for (size_t i = 0; i < trusted.count && jws->algorithm == JWS_ES256; i++)
		if (jws_is_signed_by(jws, trusted.keys[i]))
			return true;
	return false;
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
	json_object *claims = NULL;
	struct jws jws;

	*jwt = (struct jwt){ .expires_at = INT64_MAX };
	jws_open(&jws, token);
	if (is_signed(&jws)) {
		claims = jws_claims(token);
		jwt->expires_at = jws_expiry(claims);
		jwt->is_verified = claims != NULL && jws_is_current(claims) &&
		    (jws.algorithm == JWS_HS512 ||
		        text_equal(json_member_text(claims, "iss"), ISSUER));
	}
	jws_close(&jws);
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
	json_object *claims = jws_claims(token);
	int64_t expires_at = jws_expiry(claims);

	if (*writer == '\0')
		writer_name_tuist(writer, claims, token);
	json_object_put(claims);
	return expires_at;
}
