/*
 * Storing what a hit has fetched from S3, on a thread of its own, so that the hit does not wait.
 * It is a download like the worker's: it takes a ticket, and only if the key has not been
 * overwritten, deleted or cleaned since S3 was asked. What finds no room is left to the worker.
 */
#ifndef LARDER_KEEP_H
#define LARDER_KEEP_H

#include "store/bucket/lookup.h"
#include "store/objects/writer.h"

/* Stores an object that is not to become a file, and finishes its download. */
typedef enum result import_fn(
    const struct buf *object, const struct key *key, const struct seal *seal, int64_t ticket);

/* Copies what it needs of a look-up that has a body. `import` is NULL for a file. */
void keep_later(const struct lookup *lookup, import_fn *import);

/* Waits, for a short while at most, until no process has anything left to store. */
void keep_wait(void);

/* writer_begin, for a download of the object that `seal` describes. */
enum result keep_begin(
    struct writer *writer, const struct key *key, const struct seal *seal, int64_t ticket);

#endif
