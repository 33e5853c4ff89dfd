/* The sections of /status. Those that can be about one project are so on that project's page. */
#ifndef LARDER_SECTIONS_H
#define LARDER_SECTIONS_H

#include "operator/page.h"
#include "store/upkeep/summary.h"

/* plot.c */
void section_day(struct page *page);

/* breakdown.c */
void section_projects(struct page *page, const struct summary *now);
void section_tools(struct page *page, int64_t disk_bytes);

/* health.c */
void section_errors(struct page *page);
void section_latency(struct page *page);
void section_backlog(struct page *page, const struct summary *now);
void section_jobs(struct page *page);

/* disk.c */
void section_disk(struct page *page, const struct summary *now);
void section_project_disk(struct page *page, const struct project_summary *now);

/* setup.c */
void section_setup(struct page *page);

#endif
