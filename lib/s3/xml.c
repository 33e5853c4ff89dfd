#include "s3/xml.h"

#include <expat.h>

#include "base/text.h"

struct search {
	const char *name;
	void (*visit)(void *arg, const char *text);
	void *arg;
	struct buf text;
};

static void
element_start(void *arg, const char *name, const char **attributes)
{
	buf_truncate(&((struct search *)arg)->text, 0);
}

static void
element_text(void *arg, const char *text, int length)
{
	buf_add(&((struct search *)arg)->text, text, (size_t)length);
}

static void
element_end(void *arg, const char *name)
{
	struct search *search = arg;

	if (text_equal(name, search->name))
		search->visit(search->arg, buf_text(&search->text));
	buf_truncate(&search->text, 0);
}

bool
xml_each(const struct buf *document, const char *name, void (*visit)(void *arg, const char *text),
    void *arg)
{
	struct search search = { .name = name, .visit = visit, .arg = arg };
	XML_Parser parser = xcheck(XML_ParserCreate(NULL));
	size_t start = 0;

	/* While it completes a multipart upload, S3 sends blanks to keep the connection alive. */
	while (start < document->size && (unsigned char)document->data[start] <= ' ')
		start++;
	XML_SetUserData(parser, &search);
	XML_SetElementHandler(parser, element_start, element_end);
	XML_SetCharacterDataHandler(parser, element_text);

	enum XML_Status status =
	    XML_Parse(parser, buf_text(document) + start, (int)(document->size - start), XML_TRUE);
	XML_ParserFree(parser);
	buf_free(&search.text);
	return status == XML_STATUS_OK;
}

static void
keep(void *arg, const char *text)
{
	buf_truncate(arg, 0);
	buf_puts(arg, text);
}

bool
xml_find(struct buf *to, const struct buf *document, const char *name)
{
	buf_free(to);
	return xml_each(document, name, keep, to) && to->data != NULL;
}
