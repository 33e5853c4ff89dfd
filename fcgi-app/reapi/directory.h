/* Walking a tree of Directory blobs. */
#ifndef LARDER_DIRECTORY_H
#define LARDER_DIRECTORY_H

#include "reapi/blob.h"

/* `directory` and `packed` are NULL for one that is gone. Anything but R_DONE ends the walk. */
typedef enum result directory_visitor(
    void *arg, const Pb__Directory *directory, const struct buf *packed);

/* Visits each distinct directory once, breadth first, so always in the same order. */
enum result directory_walk(
    const struct project *project, const struct blob *root, directory_visitor *visit, void *arg);

/* Loads a blob that is a message. The caller frees both, whatever the outcome. */
enum result directory_load(struct message *message, struct buf *packed,
    const ProtobufCMessageDescriptor *type, const struct project *project, const struct blob *blob);

#endif
