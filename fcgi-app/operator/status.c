/* /status: one page, with no script and nothing from elsewhere. */
#include "operator/operator.h"

#include <inttypes.h>

#include "base/text.h"
#include "builds.h"
#include "operator/plot.h"
#include "reply.h"
#include "settings/settings.h"
#include "store/upkeep/summary.h"

#define BUILDS_SHOWN 10

static const char head[] =
    "<!doctype html><html lang=en><meta charset=utf-8><title>Larder</title>"
    "<meta name=viewport content='width=device-width,initial-scale=1'>"
    "<meta http-equiv=refresh content=60><link rel=icon href='data:,'><style>"
    ":root{color-scheme:light dark;--page:#f5f3ee;--card:#fff;--ink:#23211c;--dim:#6f6a5f;--line:#e3dfd5;"
    "--hits:#3f8f5b;--sent:#3a72b0;--received:#e0a030;--bad:#c0392b}"
    "@media(prefers-color-scheme:dark){:root{--page:#191815;--card:#24221e;--ink:#ece8de;--dim:#a39d8f;"
    "--line:#3b3831;--bad:#f0776a}}"
    "body{font:14px/1.45 system-ui,sans-serif;background:var(--page);color:var(--ink);max-width:1180px;"
    "margin:0 auto;padding:20px}"
    "h1{font-size:22px;margin:0 0 14px}h1 small,h2 small,th,.dim{color:var(--dim);font-weight:400}"
    "h1 small{font-size:14px}h2{font-size:15px;margin:0 0 10px}h2 small{font-size:13px}"
    "main{display:grid;gap:14px;grid-template-columns:repeat(auto-fit,minmax(min(100%,440px),1fr))}"
    "section{background:var(--card);border:1px solid var(--line);border-radius:8px;padding:14px 16px;"
    "overflow-x:auto}.wide{grid-column:1/-1}p{margin:8px 0 0}b.big{font-size:24px}"
    "table{width:100%;border-collapse:collapse;font-variant-numeric:tabular-nums}"
    "td,th{padding:3px 0 3px 12px;text-align:right;white-space:nowrap}td{border-top:1px solid var(--line)}"
    "td:first-child,th:first-child,.wide td,.wide th{text-align:left;white-space:normal;overflow-wrap:anywhere}"
    "td:first-child,th:first-child{padding-left:0}.wide td:first-child{white-space:nowrap}"
    "code{font:12.5px ui-monospace,monospace}svg{display:block;width:100%}"
    "text{font-size:11px;fill:var(--dim)}.grid{stroke:var(--line)}.print{stroke:var(--ink)}"
    ".hits{fill:var(--hits);color:var(--hits)}.misses{fill:var(--line)}.bad{color:var(--bad)}"
    ".sent{fill:var(--sent);color:var(--sent)}.received{fill:var(--received);color:var(--received)}"
    "</style>";

static void
write_rate(struct buf *html, struct traffic traffic)
{
	if (traffic_hit_rate(traffic) < 0)
		buf_puts(html, "&ndash;");
	else
		buf_printf(html, "%.1f%%", traffic_hit_rate(traffic));
}

static void
write_problem(void *html, const char *text)
{
	buf_puts(html, "<section class='wide bad' role=alert>");
	markup_escape(html, text);
	buf_puts(html, "</section>");
}

static void
write_day(struct buf *html)
{
	struct traffic steps[HISTORY_STEPS], day = metrics_history(steps);

	buf_puts(html, "<section id=hits><h2>Hit rate <small>last day</small></h2><b class=big>");
	write_rate(html, day);
	buf_printf(html, "</b> <span class=dim>%" PRId64 " hits, %" PRId64 " misses</span>",
	    day.hits, day.misses);
	plot_hit_rate(html, steps);
	buf_printf(html,
	    "</section><section id=traffic><h2>Traffic <small>last day, by quarter hour</small></h2>"
	    "<b class=big>%s</b> <span class=sent>&#9632;</span> sent &nbsp; "
	    "<b class=big>%s</b> <span class=received>&#9632;</span> received",
	    phrase_size(day.bytes_sent).text, phrase_size(day.bytes_received).text);
	plot_bytes(html, steps);
	buf_puts(html, "</section>");
}

static double
percent(int64_t part, int64_t whole)
{
	return 100.0 * (double)min64(part, whole) / (double)whole;
}

static void
write_disk(struct buf *html, const struct summary *now)
{
	const struct gauge *space = &now->space.bytes, *inodes = &now->space.inodes;
	double used = percent(space->used, space->capacity),
	       ours = percent(space->stored + space->in_flight, space->capacity);
	double target = settings.disk_target_percent, high = settings.disk_high_watermark_percent;

	buf_printf(html,
	    "<section id=disk><h2>Disk</h2><b class=big>%.0f%%</b> <span class=dim>%s of %s</span>"
	    "<svg role=img aria-label='Disk use' height=54><rect class=misses y=17 width=100%% height=20 />"
	    "<rect fill=gray y=17 width=%.2f%% height=20 /><rect class=hits y=17 width=%.2f%% height=20 />"
	    "<line class=print x1=%g%% x2=%g%% y1=14 y2=40 /><text x=%g%% y=52 text-anchor=end>evicts down to %g%%</text>"
	    "<line class=print x1=%g%% x2=%g%% y1=14 y2=40 /><text x=%g%% y=10 text-anchor=end>evicts from %g%%</text></svg>"
	    "<p><span class=hits>&#9632;</span> %" PRId64
	    " artifacts take %s. Key-value entries take %s.",
	    used, phrase_size(space->used).text, phrase_size(space->capacity).text, used, ours,
	    target, target, target, target, high, high, high, high, now->projects.artifacts,
	    phrase_size(now->projects.artifact_bytes).text,
	    phrase_size(now->database_bytes[DB_KEY_VALUE]).text);
	if (inodes->used > inodes->capacity / 100)
		buf_printf(html, " %.0f%% of the inodes are used.",
		    percent(inodes->used, inodes->capacity));
	buf_puts(html, "</section>");
}

static void
write_queue(struct buf *html, const char *name, const struct queue_summary *queue)
{
	buf_printf(html, "<tr><td>%s<td>%" PRId64 "<td%s>%" PRId64 "<td>%s", name, queue->depth,
	    queue->failing > 0 ? " class=bad" : "", queue->failing,
	    queue->depth > 0 ? phrase_duration(queue->age).text : "&ndash;");
}

static void
write_backlog(struct buf *html, const struct summary *now)
{
	buf_puts(html, "<section id=s3><h2>S3 backlog <small>");
	markup_escape(html, settings.s3_bucket ?: "no bucket: what is evicted is gone");
	buf_puts(html, "</small></h2><table><tr><th><th>Queued<th>Failing<th>Oldest");
	write_queue(html, "To upload", &now->uploads);
	write_queue(html, "To hydrate", &now->downloads);
	buf_printf(html, "<tr><td>Projects to clean<td>%" PRId64 "<td><td></table></section>",
	    now->projects.cleans_pending);
}

static void
write_projects(struct buf *html, const struct summary *now)
{
	buf_printf(html,
	    "<section id=projects><h2>Largest projects <small>of %" PRId64 "</small></h2>"
	    "<table><tr><th>Project<th>Artifacts<th>On disk",
	    now->projects.count);
	for (const struct project_summary *each = now->largest;
	     each < now->largest + now->largest_count; each++) {
		buf_puts(html, "<tr><td>");
		markup_escape(html, each->project.name);
		buf_printf(html, "<td>%" PRId64 "<td>%s", each->artifacts,
		    phrase_size(each->disk_bytes).text);
		if (now->quotas[each - now->largest] > 0)
			buf_printf(
			    html, " of %s", phrase_size(now->quotas[each - now->largest]).text);
	}
	buf_puts(html, "</table></section>");
}

static void
write_jobs(struct buf *html)
{
	buf_puts(html,
	    "<section id=jobs><h2>Jobs</h2><table><tr><th>Job<th>Last run<th>Outcome<th>Runs<th>Failures");
	for (const struct job_metrics *job = metrics->jobs;
	     job < metrics->jobs + metrics_job_count(); job++) {
		buf_printf(html, "<tr><td>%s", job->name);
		if (job->runs == 0)
			buf_puts(html, "<td class=bad>never<td>");
		else
			buf_printf(html, "<td>%s ago%s",
			    phrase_duration(clock_wall() - job->last_run).text,
			    job->last_success == job->last_run ? "<td>done"
			                                       : "<td class=bad>failed");
		buf_printf(html, "<td>%" PRId64 "<td>%" PRId64, (int64_t)job->runs,
		    (int64_t)job->failures);
	}
	buf_puts(html, "</table></section>");
}

static void
write_builds(struct buf *html)
{
	struct build builds[BUILDS_SHOWN];
	size_t count = builds_list(builds, COUNT(builds), NULL);

	if (count == 0)
		return;
	buf_puts(html,
	    "<section id=builds class=wide><h2>Recent builds</h2><table><tr><th>Started (UTC)<th>Project"
	    "<th>Command<th>Outcome<th>Duration<th>Actions<th>Cache hits");
	for (const struct build *build = builds; build < builds + count; build++) {
		struct build_phrases say = build_phrases(build);

		buf_printf(html, "<tr><td>%s<td>", say.started.text);
		markup_escape(html, build->project.name);
		buf_printf(html, "<td>%s<td%s>%s<td>%s<td>%s<td>%s", build->command,
		    text_equal(build->outcome, "SUCCESS") ? "" : " class=bad", build->outcome,
		    say.duration.text, say.actions.text, say.cache_hits.text);
	}
	buf_puts(html, "</table></section>");
}

static void
write_tools(struct buf *html, const struct request *req)
{
	/* '@' stands for this node, and '#' for a project on it. */
	static const char *const lines[][2] = {
		{ "Tuist", "TUIST_CACHE_ENDPOINT=@" },
		{ "Gradle",
		    "remote(HttpBuildCache) { url = '#/gradle/'; push = true; credentials { username = 'larder'; password = 'TOKEN' } }" },
		{ "Bazel",
		    "--remote_cache=#/bazel --remote_header=\"Authorization=Bearer TOKEN\"" },
		{ "ccache", "CCACHE_REMOTE_STORAGE=\"#/ccache|bearer-token=TOKEN\"" },
		{ "sccache", "SCCACHE_WEBDAV_ENDPOINT=#/sccache SCCACHE_WEBDAV_TOKEN=TOKEN" },
		{ "Turborepo", "TURBO_API=#/turbo TURBO_TOKEN=TOKEN TURBO_TEAM=larder" },
		{ "Nx",
		    "NX_SELF_HOSTED_REMOTE_CACHE_SERVER=#/nx NX_SELF_HOSTED_REMOTE_CACHE_ACCESS_TOKEN=TOKEN" },
		{ "Metro",
		    "new HttpStore({ endpoint: '#/metro', headers: { Authorization: 'Bearer TOKEN' } })" },
		{ "Maven", "-Dmaven.build.cache.remote.url=#/maven" },
		{ "Any other",
		    "GET, PUT and DELETE under #/files with Authorization: Bearer TOKEN" },
	};
	const char *scheme =
	    request_param(req, "HTTP_X_FORWARDED_PROTO") ?: request_param(req, "REQUEST_SCHEME");
	bool is_secure =
	    text_equal(scheme, "https") || text_equal(request_param(req, "HTTPS"), "on");

	buf_puts(html, "<section id=tools class=wide><h2>Point a build tool here</h2><table>");
	for (size_t i = 0; i < COUNT(lines); i++) {
		buf_printf(html, "<tr><td>%s<td><code>", lines[i][0]);
		for (const char *at = lines[i][1]; *at != '\0'; at++) {
			if (*at != '@' && *at != '#') {
				buf_add(html, at, 1);
				continue;
			}
			buf_puts(html, is_secure ? "https://" : "http://");
			markup_escape(html, request_param(req, "HTTP_HOST") ?: "HOST");
			buf_puts(html, *at == '#' ? "/cache/ACCOUNT/PROJECT" : "");
		}
		buf_puts(html, "</code>");
	}
	buf_puts(html, "</table></section>");
}

void
operator_status(struct request *req)
{
	struct buf html = { 0 };
	struct summary summary;
	enum result result = summary_take(&summary);

	if (result != R_DONE) {
		reply_fault(req, result);
		return;
	}
	buf_puts(&html, head);
	buf_puts(&html, "<h1>Larder <small>" PACKAGE_VERSION "</small></h1><main>");
	summary_problems(&summary, write_problem, &html);
	write_day(&html);
	write_disk(&html, &summary);
	write_backlog(&html, &summary);
	write_projects(&html, &summary);
	write_jobs(&html);
	write_builds(&html);
	write_tools(&html, req);
	buf_puts(&html, "</main></html>\n");

	reply_header(req, "Cache-Control", "no-store");
	reply_header(req, "Content-Security-Policy",
	    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'");
	reply_bytes(req, 200, "text/html; charset=utf-8", html.data, html.size);
	buf_free(&html);
}
