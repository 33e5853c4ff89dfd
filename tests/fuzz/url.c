/* A request's target: what is parsed, written out again with every escape, parses the same. */
#include "fuzz.h"

#include "url.h"

static void
write_out(struct buf *to, const struct url *url)
{
	for (size_t i = 0; i < url->segment_count; i++) {
		buf_puts(to, "/");
		percent_encode(to, url->segments[i], "");
	}
	for (size_t i = 0; i < url->param_count; i++) {
		buf_puts(to, i == 0 ? "?" : "&");
		percent_encode(to, url->params[i].name, "");
		buf_puts(to, "=");
		percent_encode(to, url->params[i].value, "");
	}
}

static void
check_same(const struct url *a, const struct url *b)
{
	assert(a->segment_count == b->segment_count && a->param_count == b->param_count);
	for (size_t i = 0; i < a->segment_count; i++)
		assert(text_equal(a->segments[i], b->segments[i]));
	for (size_t i = 0; i < a->param_count; i++) {
		assert(text_equal(a->params[i].name, b->params[i].name));
		assert(text_equal(a->params[i].value, b->params[i].value));
	}
}

/* Only a slash that was sent as one makes a segment. */
static size_t
count_slashes(const char *target)
{
	size_t count = 0;

	for (; *target != '\0' && *target != '?'; target++)
		count += *target == '/';
	return count;
}

int
LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	char *target = fuzz_text(data, size);
	struct buf escaped = { 0 };
	struct url url, again;

	if (url_parse(&url, target) == URL_OK) {
		const char *hash = url_param(&url, "hash");

		assert(url.segment_count == count_slashes(target) - (*target == '/' ? 0 : 2));
		assert(hash == NULL || *hash != '\0');
		write_out(&escaped, &url);
		if (url_parse(&again, buf_text(&escaped)) == URL_OK)
			check_same(&url, &again);
		else
			assert(escaped.size > URL_MAX);
	}
	buf_free(&escaped);
	free(target);
	return 0;
}
