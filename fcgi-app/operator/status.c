/* The pages for a browser: /status, /status?project=ACCOUNT/PROJECT, and /. */
#include "operator/operator.h"

#include <string.h>

#include "builds.h"
#include "operator/sections.h"
#include "reply.h"
#include "warnings.h"

#define BUILDS_SHOWN 10

static void
write_problem(void *page, const char *text)
{
	page_add(page, "<section class='wide bad' role=alert>");
	page_text(page, text);
	page_add(page, "</section>");
}

static void
write_warning(void *page, const char *text)
{
	page_add(page, "<section class='wide warning' role=status>");
	page_text(page, text);
	page_add(page, "</section>");
}

static void
write_troubles(struct page *page, const struct summary *now)
{
	summary_problems(now, write_problem, page);
	warnings_list(write_warning, page);
}

static void
write_build(struct page *page, const struct build *build)
{
	struct build_phrases say = build_phrases(build);

	page_row(page);
	page_add_project(page, &build->project);
	page_cell(page, false, say.started.text);
	page_cell(page, !text_equal(build->outcome, "SUCCESS"), build->outcome);
	page_cell(page, false, build->command);
	page_cell(page, false, say.duration.text);
	page_cell(page, false, say.actions.text);
	page_cell(page, false, say.cache_hits.text);
}

static void
section_builds(struct page *page)
{
	static const char *const columns[] = { "Project", "Started (UTC)", "Outcome", "Command",
		"Duration", "Actions", "Cache hits", NULL };
	struct build builds[BUILDS_KEPT];
	size_t count =
	    builds_list(builds, page->project != NULL ? BUILDS_KEPT : BUILDS_SHOWN, page->project);

	page_section(page, "builds", "wide", "Recent builds", "");
	if (count == 0) {
		page_add(page,
		    "None was reported. Bazel reports its builds with <code>--bes_backend</code>.</section>");
		return;
	}
	page_add(page, "<div class=long>");
	page_table(page, "cards", columns);
	for (size_t i = 0; i < count; i++)
		write_build(page, &builds[i]);
	page_add(page, "</table></div></section>");
}

static void
write_node(struct page *page, const struct summary *now)
{
	bool is_new = now->projects.count == 0;

	page_add(page, "<h1>Larder <small>" PACKAGE_VERSION "</small></h1><main>");
	write_troubles(page, now);
	if (is_new)
		section_setup(page);
	section_day(page);
	section_projects(page, now);
	section_tools(page, now->projects.artifact_bytes);
	section_disk(page, now);
	section_errors(page);
	section_latency(page);
	section_backlog(page, now);
	section_jobs(page);
	section_builds(page);
}

static void
write_project(struct page *page, const struct summary *now)
{
	struct project_summary stored = summary_of_project(page->project);

	page_add(page, "<h1><a href='?'>Larder</a> <span class=dim>&rsaquo;</span> ");
	page_text(page, page->project->name);
	page_add(page, "</h1><main>");
	write_troubles(page, now);
	section_day(page);
	section_tools(page, stored.disk_bytes);
	section_project_disk(page, &stored);
	section_builds(page);
	section_setup(page);
}

void
operator_status(struct request *req)
{
	const char *name = request_query(req, "project");
	struct project project;
	struct page page = { req, .project = name != NULL ? &project : NULL };
	struct summary summary;

	if (name != NULL && !project_parse(&project, name)) {
		reply_error(req, 422, "A project's name is ACCOUNT/PROJECT, as in acme/app");
		return;
	}

	enum result result = summary_take(&summary);
	if (result != R_DONE) {
		reply_fault(req, result);
		return;
	}
	page_begin(&page, true);
	(name != NULL ? write_project : write_node)(&page, &summary);
	page_send(&page);
}

/* It needs no token, so it tells nothing about the node. */
bool
operator_welcome(struct request *req)
{
	const char *target = request_param(req, "REQUEST_URI") ?: "";
	struct page page = { req };

	if ((req->method & (GET | HEAD)) == 0 || strspn(target, "/") != strcspn(target, "?") ||
	    strstr(request_param(req, "HTTP_ACCEPT") ?: "", "text/html") == NULL)
		return false;

	reply_withdraw_refusal(req);
	page_begin(&page, false);
	page_add(&page,
	    "<h1>Larder <small>a build cache</small></h1><main><section class=wide>"
	    "<h2><a href=status>Open the status page</a></h2>When the browser asks, give any user "
	    "name, and as the password a token from <code>larderctl token add --monitor</code>."
	    "</section>");
	section_setup(&page);
	page_send(&page);
	return true;
}
