/* What is in an ActionResult. It stays packed, so that fields unknown here survive. */
#ifndef LARDER_ACTION_RESULT_H
#define LARDER_ACTION_RESULT_H

#include "reapi/blob.h"

/* Fields that reapi.proto has in comments. */
#define RESULT_FILES 2
#define RESULT_DIRECTORIES 3
#define RESULT_STDOUT 5
#define RESULT_STDERR 7
#define RESULT_SYMLINKS_FIRST 10
#define RESULT_SYMLINKS_LAST 12
#define FILE_CONTENTS 5

/* Is it an ActionResult as the API describes one? No blob is looked up. */
bool action_result_is_valid(struct span packed);

/*
 * Stores the bytes that a valid result has inline beside their digest as blobs, and writes the
 * result without them. R_EXISTS, with nothing written, if it has none.
 */
enum result action_result_extract(struct spool *to, const struct request *req, struct span packed);

/* Writes the result with what a GetActionResult asks for inline. False if it asks for nothing. */
bool action_result_inline(struct spool *to, struct call *call, struct span packed);

#endif
