/*
 * What trust rules read from outside. The first byte chooses: the claims of an OIDC token, a job
 * token, an issuer's keys, a pattern and a value, the file of rules, or an issuer's URL.
 */
#include "fuzz.h"

#include <fnmatch.h>

#include "../unit/sign.h"
#include "auth/job_token.h"
#include "auth/jws.h"
#include "issuer.h"

#define ISSUER "https://ci.invalid"

static const struct project app = { "acme/app" }, other = { "acme/other" };
static struct rule rules[] = {
	{ "pulls", ISSUER, "larder", { { "repository", "acme/app" } }, 1,
	    { RIGHT_READ, { "acme" } }, HOURS, { { 1 } } },
	{ "main", ISSUER, "larder", { { "repository", "acme/app" }, { "ref", "main" } }, 2,
	    { RIGHT_WRITE, { "acme/app" } }, HOURS, { { 2 } } },
};
static const struct trust trust = { NULL, rules, COUNT(rules) };

static void
check_writer(const char *writer)
{
	assert(text_after(writer, "trust:main") != NULL);
	assert(strchr(writer, ' ') == strrchr(writer, ' '));
	for (; *writer != '\0'; writer++)
		assert(*writer >= ' ' && *writer <= '~');
}

/* A job token gives what its job had, and with a byte of its head changed, nothing. */
static void
check_exchange(const struct ci_job *job, size_t at)
{
	struct verdicts had = ci_job_verdicts(job, &app);
	struct ci_job same = { .trust = &trust }, altered = same;
	struct buf token = { 0 };

	job_token_make(&token, job);
	job_token_read(&same, token.data);

	struct verdicts has = ci_job_verdicts(&same, &app);
	assert(clock_wall() >= job->expires_at ||
	    (memcmp(had.of, has.of, sizeof(had.of)) == 0 && text_equal(had.writer, has.writer)));

	char *head = token.data + strlen(JOB_TOKEN_PREFIX);
	head[at % strcspn(head, "~")] ^= 1;
	job_token_read(&altered, token.data);
	assert(altered.verdict == VERDICT_UNKNOWN);
	ci_job_free(&same);
	ci_job_free(&altered);
	buf_free(&token);
}

static void
check_claims(const char *text)
{
	json_object *claims = json_parse(text, strlen(text));
	struct ci_job job = { .trust = &trust };
	const char *issuer = ci_job_read_claims(&job, claims);
	struct verdicts verdicts = ci_job_verdicts(&job, &app);

	assert(issuer == NULL || text_equal(issuer, ISSUER));
	assert(verdicts.of[ACTION_DELETE] != VERDICT_ALLOWED);
	assert(ci_job_verdicts(&job, &other).of[ACTION_WRITE] != VERDICT_ALLOWED);
	assert((job.verdict == VERDICT_ALLOWED) == (verdicts.of[ACTION_READ] == VERDICT_ALLOWED));
	if (job.verdict == VERDICT_ALLOWED) {
		assert(issuer != NULL && job.expires_at != INT64_MAX);
		assert(text_equal(json_member_text(claims, "repository"), "acme/app"));
		check_exchange(&job, strlen(text));
	}
	if (verdicts.of[ACTION_WRITE] == VERDICT_ALLOWED) {
		assert(text_equal(json_member_text(claims, "ref"), "main"));
		check_writer(verdicts.writer);
	}
	ci_job_free(&job);
	json_object_put(claims);
}

static void
check_job_token(const char *rest)
{
	struct ci_job job = { .trust = &trust };
	struct buf token = { 0 };

	buf_printf(&token, JOB_TOKEN_PREFIX "%s", rest);
	job_token_read(&job, token.data);
	assert(job.verdict == VERDICT_UNKNOWN && job.count == 0);
	ci_job_free(&job);
	buf_free(&token);
}

/* A line of header, and then the key set. */
static void
check_keys(char *text)
{
	const char *header = strsep(&text, "\n");
	json_object *set = text != NULL ? json_parse(text, strlen(text)) : NULL;
	unsigned char signature[64];
	struct buf token = { 0 };
	struct jws jws;

	memset(signature, 1, sizeof(signature));
	begin_token(&token, header, "{}");
	buf_puts(&token, ".");
	add_segment(&token, signature, sizeof(signature));
	jws_open(&jws, token.data);
	assert(!jws_is_signed_by_set(&jws, set));
	jws_close(&jws);
	buf_free(&token);
	json_object_put(set);
}

/* A line of pattern, and then the value. With all but its stars escaped, fnmatch must agree. */
static void
check_pattern(char *text)
{
	const char *pattern = strsep(&text, "\n"), *value = text != NULL ? text : "";
	struct rule rule = { .claims = { { "it", pattern } }, .claim_count = 1 };
	json_object *claims = json_object_new_object();
	struct buf escaped = { 0 };

	for (const char *at = pattern; *at != '\0'; at++)
		buf_printf(&escaped, "%s%c", *at == '*' ? "" : "\\", *at);
	json_set_text(claims, "it", value);
	assert(rule_matches(&rule, claims) == (fnmatch(buf_text(&escaped), value, 0) == 0));
	buf_free(&escaped);
	json_object_put(claims);
}

/* No rule that loads lets in a token that has no claims. */
static void
check_rules(const char *text)
{
	struct trust loaded;

	if (trust_parse(&loaded, text, strlen(text)))
		for (size_t i = 0; i < loaded.count; i++)
			assert(!rule_matches(&loaded.rules[i], NULL));
	trust_free(&loaded);
}

static void
check_issuer(const char *url)
{
	if (issuer_is_valid(url))
		assert(issuer_equal(url, url) && strpbrk(url, "?#") == NULL &&
		    (text_after(url, "https://") != NULL || text_after(url, "http://") != NULL));
}

int
LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	char *text = fuzz_text(data, size);

	switch (*text) {
	case 'c':
		check_claims(text + 1);
		break;
	case 'j':
		check_job_token(text + 1);
		break;
	case 'k':
		check_keys(text + 1);
		break;
	case 'p':
		check_pattern(text + 1);
		break;
	case 'r':
		check_rules(text + 1);
		break;
	case 'u':
		check_issuer(text + 1);
		break;
	default:
		break;
	}
	free(text);
	return 0;
}
