/*
 * Trust rules: which CI jobs may do what, going by the claims of their OIDC tokens. All rules are
 * in one JSON file beside the local tokens, so copying that folder gives another node both. A
 * function that fails leaves the cause in errno, which is EBADMSG for a damaged file.
 */
#ifndef LARDER_TRUST_H
#define LARDER_TRUST_H

#include "base/clock.h"
#include "base/digest.h"
#include "rights.h"
#include "tokens.h"

#define TRUST_FILE "trust.json"
#define TRUST_PATH TOKENS_FOLDER "/" TRUST_FILE
#define RULE_NAME_MAX 64
#define RULE_CLAIMS_MAX 16
#define RULE_LIFETIME_MAX (24 * HOURS)

struct rule {
	const char *name, *issuer, *audience;
	struct {
		const char *name, *pattern;
	} claims[RULE_CLAIMS_MAX];
	size_t claim_count;
	struct rights rights;
	int64_t lifetime; /* the longest of a job token */
	struct sha256
	    key; /* random and secret; it signs job tokens, which thus end with the rule */
};

/* The rules' text belongs to `record`. */
struct trust {
	json_object *record;
	struct rule *rules; /* oldest first */
	size_t count;
};

/* Without a file there are no rules. trust_free may follow a failure too. */
bool trust_load(struct trust *trust);
bool trust_parse(struct trust *trust, const char *text, size_t size);
void trust_free(struct trust *trust);

const struct rule *trust_find(const struct trust *trust, const char *name);

/* Makes the rule's key. EEXIST if its name is taken. */
bool trust_add(const struct rule *rule);

/* ESRCH if there is no such rule. */
bool trust_remove(const char *name);

/* Why the rule cannot be used, or NULL. */
const char *rule_fault(const struct rule *rule);

/* Is the rule's audience the token's, or among them? */
bool rule_is_audience(const struct rule *rule, json_object *claims);

/* Does the token have each of the rule's claims? In a pattern, "*" stands for any text. */
bool rule_matches(const struct rule *rule, json_object *claims);

/* Appends, for people, the first of the rule's claims that the token does not match. */
void rule_explain(struct buf *to, const struct rule *rule, json_object *claims);

#endif
