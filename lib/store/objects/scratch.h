/*
 * A temporary file for a request's own use, which ends in temp_free. It counts as in flight, but is
 * not refused for that, since a hit may need one.
 */
#ifndef LARDER_SCRATCH_H
#define LARDER_SCRATCH_H

#include "store/disk/temp.h"

enum result scratch_create(struct temp *temp);
enum result scratch_append(struct temp *temp, const void *data, size_t size);
enum result scratch_read(const struct temp *temp, void *to, size_t size, int64_t offset);
enum result scratch_truncate(struct temp *temp, int64_t size);

#endif
