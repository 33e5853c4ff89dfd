/* The frame of an HTML page, and its tables. A page loads nothing, and works without its script. */
#ifndef LARDER_PAGE_H
#define LARDER_PAGE_H

#include "base/text.h"
#include "request.h"

/* For a figure that is not known, or does not apply. */
#define PAGE_NONE "&ndash;"

struct page {
	struct request *req;
	struct buf html;
	const struct project *project; /* that the page is about, or NULL */

	/* Of the table that is being written. */
	const char *const *column_names;
	size_t column;
};

void page_begin(struct page *page, bool does_refresh);
void page_send(struct page *page);

/* Markup, as it is. What a client has chosen must go through page_text instead. */
void page_add(struct page *page, const char *format, ...) PRINTF(2, 3);
void page_text(struct page *page, const char *text);

/* The URL at which the browser has reached this node, with no slash at the end. */
void page_add_base(struct page *page);

/* The name of a project, as a link to its page. */
void page_add_project(struct page *page, const struct project *project);

/* Begins a section, which ends with "</section>". `class` may be "wide". */
void page_section(
    struct page *page, const char *id, const char *class, const char *title, const char *remark);

/*
 * Begins a table with columns of these names, which end in NULL; it ends with "</table>". On a
 * narrow screen, one of the class "cards" shows each row as a block.
 */
void page_table(struct page *page, const char *class, const char *const *column_names);

/* Begins a row, and its first cell. */
void page_row(struct page *page);
void page_cell(struct page *page, bool is_bad, const char *markup);

/* "1,234,567"; and "1 miss" or "2 misses". */
struct phrase phrase_count(int64_t count);
struct phrase phrase_things(int64_t count, const char *one, const char *many);

/* The hit rate, as "87.5%"; PAGE_NONE if there was no look-up. */
struct phrase phrase_rate(struct traffic traffic);

#endif
