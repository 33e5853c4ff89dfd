/*
 * Headers of an upload that are kept with the artifact and repeated on its downloads. In the seal
 * they are "name=value&name=value", with the values percent-encoded.
 */
#ifndef LARDER_ATTRIBUTES_H
#define LARDER_ATTRIBUTES_H

#include "request.h"
#include "store/disk/seal.h"

/* `names` are lower case, start with "x-artifact-", and end in NULL. False if they do not fit. */
bool attributes_from_headers(
    char attributes[ATTRIBUTES_MAX], const struct request *req, const char *const *names);

void attributes_to_headers(struct request *req, const char *attributes);

/* Calls `visit` with each name and decoded value. */
void attributes_each(const char *attributes,
    void (*visit)(void *arg, const char *name, const char *value), void *arg);

#endif
