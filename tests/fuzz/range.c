/* The Range header, after a line with the artifact's size: a range never leaves the artifact. */
#include "fuzz.h"

#include <inttypes.h>

#include "range.h"

int
LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	char *text = fuzz_text(data, size), *header = text, plain[64];
	int64_t total = 0;

	text_to_number(strsep(&header, "\n"), &total);

	struct range range = range_parse(header, total), again;
	switch (range.kind) {
	case RANGE_WHOLE:
		assert(range.offset == 0 && range.size == total);
		break;
	case RANGE_PART:
		assert(range.offset >= 0 && range.size > 0 && range.size <= total - range.offset);
		assert(header != NULL && strchr(header, ',') == NULL);
		text_format(plain, sizeof(plain), "bytes=%" PRId64 "-%" PRId64, range.offset,
		    range.offset + range.size - 1);
		again = range_parse(plain, total);
		assert(again.kind == RANGE_PART && again.offset == range.offset &&
		    again.size == range.size);
		break;
	case RANGE_UNSATISFIABLE:
		assert(range.size == 0 && range_parse(header, total / 2).kind == range.kind);
		break;
	}
	free(text);
	return 0;
}
