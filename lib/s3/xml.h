/* The little that S3's replies need of XML, over expat: the text of elements, by name. */
#ifndef LARDER_XML_H
#define LARDER_XML_H

#include "base/buf.h"

/* Calls `visit` with the text of each element of this name. False if the document is malformed. */
bool xml_each(const struct buf *document, const char *name,
    void (*visit)(void *arg, const char *text), void *arg);

/* Replaces the contents of `to` with the text of the last element of this name, if there is one. */
bool xml_find(struct buf *to, const struct buf *document, const char *name);

#endif
