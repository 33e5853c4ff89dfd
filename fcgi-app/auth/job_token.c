#include "auth/job_token.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include <openssl/crypto.h>

#include "base/text.h"

#define SIGNATURE_LENGTH 32 /* in hex: the first half of an HMAC-SHA256 */

/* `head` is the token up to its first "~". */
static struct sha256_hex
sign(const char *head, const struct rule *rule)
{
	struct sha256_hex signature = sha256_hex(sha256_hmac(&rule->key, sizeof(rule->key), head));

	signature.text[SIGNATURE_LENGTH] = '\0';
	return signature;
}

void
job_token_make(struct buf *to, const struct ci_job *job)
{
	char subject[2 * sizeof(job->subject)];
	struct buf head = { 0 };

	hex_encode(subject, job->subject, strlen(job->subject));
	buf_printf(&head, JOB_TOKEN_PREFIX "%" PRId64 ".%s", job->expires_at, subject);
	buf_puts(to, head.data);
	for (size_t i = 0; i < job->count; i++)
		buf_printf(to, "~%s.%s", job->rules[i]->name, sign(head.data, job->rules[i]).text);
	buf_free(&head);
}

static bool
read_head(struct ci_job *job, const char *head)
{
	const char *rest = text_scan_number(head + strlen(JOB_TOKEN_PREFIX), &job->expires_at);
	const char *subject = rest != NULL ? text_after(rest, ".") : NULL;

	return subject != NULL && strlen(subject) / 2 < sizeof(job->subject) &&
	    hex_decode(job->subject, strlen(subject) / 2, subject);
}

static void
read_signatures(struct ci_job *job, const char *head, char *rest)
{
	for (char *name; (name = strsep(&rest, "~")) != NULL;) {
		char *dot = strrchr(name, '.');

		if (dot == NULL || strlen(dot + 1) != SIGNATURE_LENGTH)
			return;
		*dot = '\0';

		const struct rule *rule = trust_find(job->trust, name);
		if (rule != NULL &&
		    CRYPTO_memcmp(sign(head, rule).text, dot + 1, SIGNATURE_LENGTH) == 0)
			ci_job_add_rule(job, rule);
	}
}

void
job_token_read(struct ci_job *job, const char *token)
{
	char *rest = xstrdup(token), *head = strsep(&rest, "~");

	if (read_head(job, head) && clock_wall() < job->expires_at)
		read_signatures(job, head, rest);
	if (job->count == 0)
		ci_job_refuse(
		    job, VERDICT_UNKNOWN, "The job token has expired, or its rules are gone");
	free(head);
}
