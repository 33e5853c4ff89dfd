/* The last day's traffic and the size on disk: for each project, and for each tool. */
#include "operator/sections.h"

#include <stdlib.h>
#include <string.h>

#include "settings/settings.h"
#include "store/upkeep/sizes.h"

/* In percent. A hit rate below it is marked. */
#define LOW_RATE 50

struct row {
	struct project_summary stored;
	int64_t day[FIGURE_COUNT];
};

/* Each with the protocols that it speaks, and the folders that they store in. */
static const struct tool {
	const char *name, *protocols, *folders;
} tools[] = {
	{ "Xcode artifacts", "cas", NULL }, /* in CAS_DIRECTORY */
	{ "Xcode entries", "keyvalue", "" }, { "Tuist modules", "module", "module" },
	{ "Gradle", "gradle", "gradle" },
	{ "Bazel and gRPC", "bazel,grpc", "blobs,actions,assets" },
	{ "ccache", "ccache", "ccache" }, { "sccache", "sccache", "sccache" },
	{ "Turborepo", "turbo", "turbo" }, { "Nx", "nx", "nx" }, { "Metro", "metro", "metro" },
	{ "Maven", "maven", "maven" }, { "Files", "files", "files" },
	{ "Other", "", "" }, /* whatever fits none above */
};

static void
add_series(struct row *row, const struct series *series)
{
	for (enum figure figure = 0; figure < FIGURE_COUNT; figure++)
		row->day[figure] += tally_day(&series->figures[figure]);
}

static bool
is_empty(const struct row *row)
{
	for (enum figure figure = 0; figure < FIGURE_EVICTED; figure++)
		if (row->day[figure] > 0)
			return false;
	return row->stored.disk_bytes == 0;
}

static int64_t
lookups(const struct row *row)
{
	return row->day[FIGURE_HITS] + row->day[FIGURE_MISSES];
}

/* All but the name and the size. */
static void
write_traffic(struct page *page, const struct row *row)
{
	const int64_t *day = row->day;
	struct traffic traffic = { day[FIGURE_HITS], day[FIGURE_MISSES] };
	double rate = traffic_hit_rate(traffic);

	page_cell(page, rate >= 0 && rate < LOW_RATE, phrase_rate(traffic).text);
	if (rate >= 0)
		page_add(page, "<i class=meter style='--rate:%.0f%%'></i>", rate);
	page_cell(page, false, phrase_count(lookups(row)).text);
	page_cell(page, false, phrase_size(day[FIGURE_SENT]).text);
	page_cell(page, false, phrase_size(day[FIGURE_RECEIVED]).text);
	page_cell(page, false, phrase_count(day[FIGURE_REFUSED]).text);
	page_cell(page, day[FIGURE_FAILED] > 0, phrase_count(day[FIGURE_FAILED]).text);
}

#define COLUMNS "Hit rate", "Look-ups", "Sent", "Received", "Refused", "Failed", "On disk"

/* The busiest first, and then the largest. */
static int
compare_rows(const void *a, const void *b)
{
	const struct row *first = a, *second = b;
	int64_t order = lookups(second) - lookups(first)
	    ?: second->stored.disk_bytes - first->stored.disk_bytes;

	return order != 0 ? (order > 0) - (order < 0)
	                  : strcmp(first->stored.project.name, second->stored.project.name);
}

/* The largest projects, and all that have a series. */
static size_t
find_projects(struct row *rows, const struct summary *now)
{
	size_t count = 0;

	for (; count < now->largest_count; count++)
		rows[count].stored = now->largest[count];
	for (struct series *series = NULL; (series = series_next(series, NULL)) != NULL;) {
		struct row *row = rows;

		while (row < rows + count &&
		    !text_equal(row->stored.project.name, series->project.name))
			row++;
		if (row == rows + count)
			rows[count++].stored = summary_of_project(&series->project);
		add_series(row, series);
	}
	qsort(rows, count, sizeof(*rows), compare_rows);
	return count;
}

static void
write_project(struct page *page, const struct row *row)
{
	const struct project *project = &row->stored.project;
	bool is_other = strcmp(project->name, series_other()->project.name) == 0;
	int64_t quota = is_other ? 0 : summary_quota(project);

	page_row(page);
	if (is_other)
		page_add(page, "Other projects");
	else
		page_add_project(page, project);
	write_traffic(page, row);
	page_cell(page, false, is_other ? PAGE_NONE : phrase_size(row->stored.disk_bytes).text);
	page_cell(page, false, quota > 0 ? phrase_size(quota).text : PAGE_NONE);
}

void
section_projects(struct page *page, const struct summary *now)
{
	static const char *const columns[] = { "Project", COLUMNS, "Quota", NULL };
	struct row *rows = xcalloc(SUMMARY_PROJECTS + SERIES_MAX + 1, sizeof(*rows));
	size_t count = find_projects(rows, now);
	int64_t unlisted = now->projects.count;

	page_section(page, "projects", "wide", "Projects", "last day");
	page_add(page, "<div class=long>");
	page_table(page, "cards", columns);
	for (size_t i = 0; i < count; i++) {
		if (!is_empty(&rows[i]))
			write_project(page, &rows[i]);
		unlisted -= rows[i].stored.artifacts > 0;
	}
	page_add(page, "</table></div>");
	if (unlisted > 0)
		page_add(page, "<p class=dim>Smaller projects that are not listed: %s.",
		    phrase_count(unlisted).text);
	page_add(page,
	    "<form><label>Figures and set-up lines for <input name=project required "
	    "placeholder=account/project autocapitalize=off></label> <button>Open</button></form>"
	    "</section>");
	free(rows);
}

static size_t
find_tool(const char *word, bool is_folder)
{
	size_t i = 0;

	while (i < COUNT(tools) - 1 &&
	    !settings_list_has(
	        is_folder ? tools[i].folders ?: settings.cas_directory : tools[i].protocols, word,
	        strlen(word)))
		i++;
	return i;
}

static void
add_folder(void *rows, const char *folder, int64_t bytes)
{
	((struct row *)rows)[find_tool(folder, true)].stored.disk_bytes += bytes;
}

/* Sizes that were counted a while ago give the shares of what is on disk now. */
static int64_t
find_sizes(struct row *rows, const struct project *project, int64_t disk_bytes)
{
	int64_t counted_at = sizes_list(project, add_folder, rows), sum = 0;

	if (counted_at == SIZES_EXACT)
		return counted_at;
	for (size_t i = 0; i < COUNT(tools); i++)
		sum += rows[i].stored.disk_bytes;
	if (sum <= 0)
		return disk_bytes > 0 ? SIZES_UNKNOWN : SIZES_EXACT;
	for (size_t i = 0; i < COUNT(tools); i++)
		rows[i].stored.disk_bytes =
		    (int64_t)((double)rows[i].stored.disk_bytes / (double)sum * (double)disk_bytes);
	return counted_at;
}

void
section_tools(struct page *page, int64_t disk_bytes)
{
	static const char *const columns[] = { "Tool", COLUMNS, NULL };
	struct row rows[COUNT(tools)] = { 0 };
	int64_t counted_at = find_sizes(rows, page->project, disk_bytes);

	for (struct series *series = NULL; (series = series_next(series, page->project)) != NULL;)
		add_series(&rows[find_tool(series->protocol, false)], series);

	page_section(page, "tools", "wide", "Tools", "last day");
	page_table(page, "cards", columns);
	for (size_t i = 0; i < COUNT(tools); i++) {
		bool has_size = rows[i].stored.disk_bytes > 0;

		if (is_empty(&rows[i]))
			continue;
		page_row(page);
		page_add(page, "%s", tools[i].name);
		write_traffic(page, &rows[i]);
		page_cell(page, false,
		    has_size ? phrase_size(rows[i].stored.disk_bytes).text : PAGE_NONE);
	}
	page_add(page, "</table>");
	if (counted_at == SIZES_UNKNOWN)
		page_add(
		    page, "<p class=dim>The sizes are counted when the job maintain next runs.");
	else if (counted_at != SIZES_EXACT)
		page_add(page, "<p class=dim>The sizes are estimated from a count of %s ago.",
		    phrase_duration(clock_wall() - counted_at).text);
	page_add(page, "</section>");
}
