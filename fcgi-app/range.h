/* The Range header (RFC 9110, section 14). */
#ifndef LARDER_RANGE_H
#define LARDER_RANGE_H

#include "base/base.h"

struct range {
	enum { RANGE_WHOLE, RANGE_PART, RANGE_UNSATISFIABLE } kind;
	int64_t offset, size;
};

/* No header, a malformed one, and one with several ranges all get the whole. */
struct range range_parse(const char *header, int64_t total);

#endif
