/* Reads the text of named elements from S3's XML replies, with expat. */
#ifndef LARDER_XML_H
#define LARDER_XML_H

#include "base/buf.h"

/* Calls `visit` with the text of each element of this name. False if the document is malformed. */
bool xml_each(const struct buf *document, const char *name,
    void (*visit)(void *arg, const char *text), void *arg);

/* Replaces the contents of `to` with the text of the last element of this name, if there is one. */
bool xml_find(struct buf *to, const struct buf *document, const char *name);

#endif
