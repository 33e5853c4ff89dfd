/* Walking a tree of Directory blobs. */
#ifndef LARDER_DIRECTORY_H
#define LARDER_DIRECTORY_H

#include "reapi/blob.h"

/* The fields of a Directory. */
#define DIRECTORY_FILES 1
#define DIRECTORY_DIRECTORIES 2

/* `directory` is NULL for one that is gone. Anything but R_DONE ends the walk. */
typedef enum result directory_visitor(void *arg, const struct span *directory);

/* Visits each distinct directory once, breadth first, so always in the same order. */
enum result directory_walk(
    const struct project *project, const struct blob *root, directory_visitor *visit, void *arg);

/* Loads a Directory or a Tree. The caller frees `packed`, whatever the outcome. */
enum result directory_load(
    struct spool *packed, const struct project *project, const struct blob *blob);

/* The digest of a FileNode or a DirectoryNode. */
bool directory_node_blob(struct blob *blob, struct span node);

#endif
