#include "store/disk/provenance.h"

#include <string.h>

#include "base/text.h"

static void
set_text(char *to, size_t room, const char *text)
{
	if (text == NULL || !text_copy(to, room, text) || !text_is_printable(to))
		to[0] = '\0';
}

void
provenance_set_writer(struct provenance *provenance, const char *writer)
{
	set_text(provenance->writer, sizeof(provenance->writer), writer);
}

void
provenance_set_name(struct provenance *provenance, const char *name)
{
	set_text(provenance->name, sizeof(provenance->name), name);
}

static bool
starts_with_words(const char *text, const char *words)
{
	const char *rest = text_after(text, words);

	return rest != NULL && (*rest == '\0' || *rest == ' ');
}

bool
provenance_has_writer(const struct provenance *provenance, const char *wanted)
{
	const char *writer = provenance->writer;
	const char *colon = strchr(writer, ':'), *blank = strchr(writer, ' ');

	return starts_with_words(writer, wanted) ||
	    (colon != NULL && starts_with_words(colon + 1, wanted)) ||
	    (blank != NULL && text_equal(blank + 1, wanted));
}
