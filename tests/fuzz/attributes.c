/* Attributes, which whoever can write to the bucket can choose: none steers the front server. */
#include "fuzz.h"

#include "attributes.h"

static void
write_out(void *to, const char *name, const char *value)
{
	assert(text_after(name, "x-artifact-") != NULL && strpbrk(name, ": \r\n") == NULL);
	assert(text_is_printable(name) && text_is_printable(value));
	buf_printf(to, "&%s=", name);
	percent_encode(to, value, "+/=");
}

int
LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	char *text = fuzz_text(data, size);
	struct buf once = { 0 }, twice = { 0 };

	attributes_each(text, write_out, &once);
	attributes_each(buf_text(&once), write_out, &twice);
	assert(once.size >= ATTRIBUTES_MAX || text_equal(buf_text(&once), buf_text(&twice)));
	buf_free(&once);
	buf_free(&twice);
	free(text);
	return 0;
}
