/* How full the disk is, and how long an artifact survives on it unused. */
#include "operator/sections.h"

#include "settings/settings.h"

/* With less, the first builds after a weekend miss. */
#define SHORT_SURVIVAL (3 * DAYS)

static double
percent(int64_t part, int64_t whole)
{
	return 100.0 * (double)min64(part, whole) / (double)max64(whole, 1);
}

/* `evictor` is "disk" or "quota". */
static void
write_survival(struct page *page, const char *evictor, int64_t evicted, int64_t unused_seconds)
{
	page_section(page, "survival", "", "Survival", "of an unused artifact");
	if (evicted == 0) {
		page_add(page,
		    "<b class=big>No limit</b><p>Nothing had to be evicted in the last day.</section>");
		return;
	}

	int64_t survival = unused_seconds / evicted * SECONDS;
	bool is_short = survival < SHORT_SURVIVAL;
	page_add(page,
	    "<b class='big%s'>%s</b> <span class=dim>on average, for %s that the %s evicted "
	    "in the last day</span><p>",
	    is_short ? " bad" : "", phrase_duration(survival).text,
	    phrase_things(evicted, "artifact", "artifacts").text, evictor);
	if (is_short)
		page_add(page, "The %s is too small to keep an artifact over a weekend, so it %s.",
		    evictor,
		    settings.s3_bucket != NULL ? "comes from S3 then" : "has to be built again");
	else
		page_add(
		    page, "The %s is large enough to keep an artifact over a weekend.", evictor);
	page_add(page, "</section>");
}

static void
write_disk_survival(struct page *page)
{
	write_survival(
	    page, "disk", tally_day(&metrics->evicted), tally_day(&metrics->evicted_unused));
}

/* The label is on the side of the mark that has room for it. */
static void
write_mark(struct page *page, const char *label, double at, int y)
{
	page_add(page,
	    "<line class=mark x1=%g%% x2=%g%% y1=16 y2=42 /><text x=%g%% y=%d text-anchor=%s>%s %g%%</text>",
	    at, at, at, y, at < 50 ? "start" : "end", label, at);
}

void
section_disk(struct page *page, const struct summary *now)
{
	const struct gauge *space = &now->space.bytes, *inodes = &now->space.inodes;
	double used = percent(space->used, space->capacity);

	page_section(page, "disk", "", "Disk", "");
	page_add(page,
	    "<b class=big>%.0f%%</b> <span class=dim>%s of %s</span>"
	    "<svg role=img aria-label='Disk use' height=58><rect class=misses y=19 width=100%% height=20 />"
	    "<rect fill=gray y=19 width=%.2f%% height=20 /><rect class=hits y=19 width=%.2f%% height=20 />",
	    used, phrase_size(space->used).text, phrase_size(space->capacity).text, used,
	    percent(space->stored + space->in_flight, space->capacity));
	write_mark(page, "evicts from", settings.disk_high_watermark_percent, 12);
	write_mark(page, "evicts down to", settings.disk_target_percent, 55);
	page_add(page,
	    "</svg><p><span class=hits>&#9632;</span> %s in %s. Key-value entries take %s.",
	    phrase_size(now->projects.artifact_bytes).text,
	    phrase_things(now->projects.artifacts, "artifact", "artifacts").text,
	    phrase_size(now->database_bytes[DB_KEY_VALUE]).text);
	if (inodes->used > inodes->capacity / 100)
		page_add(page, " %.0f%% of the inodes are used.",
		    percent(inodes->used, inodes->capacity));
	page_add(page, "</section>");
	write_disk_survival(page);
}

void
section_project_disk(struct page *page, const struct project_summary *now)
{
	int64_t quota = summary_quota(&now->project);
	int64_t evicted = series_day(&now->project, FIGURE_EVICTED);

	page_section(page, "disk", "", "Disk", "");
	page_add(page, "<b class=big>%s</b> <span class=dim>in %s</span><p>",
	    phrase_size(now->disk_bytes).text,
	    phrase_things(now->artifacts, "artifact", "artifacts").text);
	if (quota > 0)
		page_add(page, "That is %.0f%% of its quota of %s.</section>",
		    percent(now->disk_bytes, quota), phrase_size(quota).text);
	else
		page_add(page, "The project has no quota.</section>");

	if (evicted > 0)
		write_survival(page, "quota", evicted, series_day(&now->project, FIGURE_UNUSED));
	else
		write_disk_survival(page);
}
