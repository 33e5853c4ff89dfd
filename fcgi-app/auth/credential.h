/* The Authorization header. */
#ifndef LARDER_CREDENTIAL_H
#define LARDER_CREDENTIAL_H

#include "base/buf.h"

#define CREDENTIAL_MAX (32 * KiB)

/*
 * The token of "Bearer TOKEN", or the password of "Basic": visible ASCII, so it is safe to pass on.
 * It lies in `header` or in `storage`, which the caller frees. NULL for anything else.
 */
const char *credential_parse(const char *header, struct buf *storage);

#endif
