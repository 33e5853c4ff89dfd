/*
 * Who writes, as the log and the store record it: "token:NAME", "trust:RULE SUBJECT" or
 * "tuist:IDENTITY". It is printable ASCII with no other blank, is cut to fit, and holds no secret.
 */
#ifndef LARDER_AUTH_WRITER_H
#define LARDER_AUTH_WRITER_H

#include "base/json.h"

#define AUTH_WRITER_SIZE 192

/* `subject` may be NULL. */
void writer_name(char *writer, const char *kind, const char *name, const char *subject);

/* From the claims of a JWT or a reply of the Tuist server; failing that, a hash of the token. */
void writer_name_tuist(char *writer, json_object *claims, const char *token);

#endif
