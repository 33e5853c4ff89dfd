#include "trust.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/file.h"
#include "base/text.h"
#include "issuer.h"
#include "node.h"

#define FILE_MAX MiB
#define NAME_CHARACTERS "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789._-"

static bool
is_line(const char *text)
{
	return text != NULL && *text != '\0' && text_is_printable(text);
}

/* Every job at a provider has the same issuer, and chooses its audience itself. */
static bool
narrows(const char *name, const char *pattern)
{
	return !text_equal(name, "iss") && !text_equal(name, "aud") &&
	    pattern[strspn(pattern, "*")] != '\0';
}

const char *
rule_fault(const struct rule *rule)
{
	bool is_narrowed = false;

	if (!is_line(rule->name) || strlen(rule->name) > RULE_NAME_MAX ||
	    rule->name[strspn(rule->name, NAME_CHARACTERS)] != '\0')
		return "a rule needs a name of at most 64 letters, digits, dots, dashes and underscores";
	if (!is_line(rule->issuer) || !issuer_is_valid(rule->issuer))
		return "a rule needs an issuer: an https:// URL, or http:// on loopback, with no user or query";
	if (!is_line(rule->audience))
		return "a rule needs an audience, which the job names when it asks for its token";
	for (size_t i = 0; i < rule->claim_count; i++) {
		const char *name = rule->claims[i].name, *pattern = rule->claims[i].pattern;

		if (!is_line(name) || pattern == NULL || !text_is_printable(pattern))
			return "a claim is NAME=VALUE, on one line";
		for (size_t other = 0; other < i; other++)
			if (text_equal(rule->claims[other].name, name))
				return "a claim can be given once in a rule; for another value, add another rule";
		is_narrowed |= narrows(name, pattern);
	}
	return is_narrowed
	    ? NULL
	    : "a rule needs a claim that says whose jobs it is for, such as "
	      "repository=acme/app; otherwise it would let in every job of the issuer";
}

/* Only the last star is ever gone back to, so the time is at most the product of the lengths. */
static bool
fits(const char *pattern, const char *text)
{
	const char *after_star = NULL, *resume = NULL;

	while (*text != '\0') {
		if (*pattern == '*') {
			after_star = ++pattern;
			resume = text;
		} else if (*pattern == *text) {
			pattern++;
			text++;
		} else if (after_star != NULL) {
			pattern = after_star;
			text = ++resume;
		} else {
			return false;
		}
	}
	return pattern[strspn(pattern, "*")] == '\0';
}

/* Providers differ in whether ids and flags are strings. Lists, objects and null have no text. */
static const char *
claim_text(json_object *claims, const char *name)
{
	json_object *plain = json_member(claims, name, json_type_int)
	    ?: json_member(claims, name, json_type_boolean);

	return plain != NULL ? json_object_get_string(plain) : json_member_text(claims, name);
}

/* The name of the first claim that does not match, or NULL. */
static const char *
find_mismatch(const struct rule *rule, json_object *claims)
{
	for (size_t i = 0; i < rule->claim_count; i++) {
		const char *text = claim_text(claims, rule->claims[i].name);

		if (text == NULL || !fits(rule->claims[i].pattern, text))
			return rule->claims[i].name;
	}
	return NULL;
}

bool
rule_matches(const struct rule *rule, json_object *claims)
{
	return find_mismatch(rule, claims) == NULL;
}

void
rule_explain(struct buf *to, const struct rule *rule, json_object *claims)
{
	const char *name = find_mismatch(rule, claims);
	const char *text = name != NULL ? claim_text(claims, name) : NULL;

	if (text != NULL)
		buf_printf(to, "for %s, %s is \"%.100s\"", rule->name, name, text);
	else if (name != NULL)
		buf_printf(to, "for %s, %s is missing", rule->name, name);
}

bool
rule_is_audience(const struct rule *rule, json_object *claims)
{
	json_object *list = json_member(claims, "aud", json_type_array);

	for (size_t i = 0; i < json_length(list); i++)
		if (text_equal(json_text(json_object_array_get_idx(list, i)), rule->audience))
			return true;
	return text_equal(json_member_text(claims, "aud"), rule->audience);
}

static bool
read_rule(struct rule *rule, json_object *record)
{
	json_object *claims = json_member(record, "claims", json_type_object);

	if (claims == NULL || json_object_object_length(claims) > RULE_CLAIMS_MAX)
		return false;
	json_object_object_foreach(claims, name, pattern)
	{
		rule->claims[rule->claim_count].name = name;
		rule->claims[rule->claim_count++].pattern = json_text(pattern);
	}
	rule->name = json_member_text(record, "name");
	rule->issuer = json_member_text(record, "issuer");
	rule->audience = json_member_text(record, "audience");
	rule->lifetime = json_object_get_int64(json_member(record, "lifetime", json_type_int));
	return rule_fault(rule) == NULL && rights_load(&rule->rights, record) &&
	    rule->lifetime > 0 && rule->lifetime <= RULE_LIFETIME_MAX &&
	    sha256_parse(&rule->key, json_member_text(record, "key") ?: "");
}

static void
write_rule(json_object *record, const struct rule *rule)
{
	json_set_text(record, "name", rule->name);
	json_set_text(record, "issuer", rule->issuer);
	json_set_text(record, "audience", rule->audience);

	json_object *claims = json_set(record, "claims", json_object_new_object());
	for (size_t i = 0; i < rule->claim_count; i++)
		json_set_text(claims, rule->claims[i].name, rule->claims[i].pattern);
	rights_store(record, &rule->rights);
	json_set_number(record, "lifetime", rule->lifetime);
	json_set_text(record, "key", sha256_hex(rule->key).text);
}

bool
trust_parse(struct trust *trust, const char *text, size_t size)
{
	*trust = (struct trust){ json_parse(text, size) };

	json_object *list = json_member(trust->record, "rules", json_type_array);
	trust->rules = xcalloc(json_length(list), sizeof(*trust->rules));
	while (trust->count < json_length(list) &&
	    read_rule(&trust->rules[trust->count], json_object_array_get_idx(list, trust->count)))
		trust->count++;
	errno = EBADMSG;
	return list != NULL && trust->count == json_length(list);
}

bool
trust_load(struct trust *trust)
{
	struct buf text = { 0 };

	*trust = (struct trust){ 0 };

	bool is_loaded = file_load(&text, node_dir(), TRUST_PATH, FILE_MAX)
	    ? trust_parse(trust, text.data, text.size)
	    : errno == ENOENT;
	buf_free(&text);
	return is_loaded;
}

void
trust_free(struct trust *trust)
{
	json_object_put(trust->record);
	free(trust->rules);
}

const struct rule *
trust_find(const struct trust *trust, const char *name)
{
	for (size_t i = 0; i < trust->count; i++)
		if (text_equal(trust->rules[i].name, name))
			return &trust->rules[i];
	return NULL;
}

/* Either of `added` and `removed` may be NULL. */
static bool
save(const struct trust *trust, const struct rule *added, const struct rule *removed)
{
	json_object *record = json_object_new_object();
	json_object *list = json_set(record, "rules", json_object_new_array());
	struct buf text = { 0 };

	for (size_t i = 0; i < trust->count; i++)
		if (&trust->rules[i] != removed)
			write_rule(json_append(list, json_object_new_object()), &trust->rules[i]);
	if (added != NULL)
		write_rule(json_append(list, json_object_new_object()), added);
	json_finish(&text, record);

	errno = EFBIG;
	bool is_saved = text.size <= FILE_MAX && tokens_put_file(TRUST_FILE, &text);
	buf_free(&text);
	return is_saved;
}

/* Adds a rule of this name, or with NULL removes it. */
static bool
change(const char *name, const struct rule *added)
{
	int lock = lock_take("trust", LOCK_EXCLUSIVE);
	struct trust trust = { 0 };
	bool is_done = lock != -1 && trust_load(&trust);

	if (is_done) {
		const struct rule *found = trust_find(&trust, name);

		errno = added != NULL ? EEXIST : ESRCH;
		is_done = (found == NULL) == (added != NULL) && save(&trust, added, found);
	}
	trust_free(&trust);
	lock_release(lock);
	return is_done;
}

bool
trust_add(const struct rule *rule)
{
	struct rule keyed = *rule;

	random_fill(&keyed.key, sizeof(keyed.key));
	return change(rule->name, &keyed);
}

bool
trust_remove(const char *name)
{
	return change(name, NULL);
}
