#include "operator/page.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "base/digest.h"
#include "reply.h"

static const char style[] =
    /* Colours */
    ":root{color-scheme:light dark;--page:#f5f3ee;--card:#fff;--ink:#23211c;--dim:#6f6a5f;"
    "--line:#e3dfd5;--hits:#3f8f5b;--sent:#3a72b0;--received:#e0a030;--bad:#c0392b;--link:#2a5f9c}"
    "@media(prefers-color-scheme:dark){:root{--page:#191815;--card:#24221e;--ink:#ece8de;"
    "--dim:#a39d8f;--line:#3b3831;--bad:#f0776a;--link:#86b4ea}}"
    ".hits{fill:var(--hits);color:var(--hits)}.misses{fill:var(--line)}.bad{color:var(--bad)}"
    ".sent{fill:var(--sent);color:var(--sent)}.received{fill:var(--received);color:var(--received)}"
    "small,thead th,.dim{color:var(--dim);font-weight:400}a{color:var(--link);text-decoration:none}"

    /* Text and layout */
    "body{font:14px/1.45 system-ui,sans-serif;background:var(--page);color:var(--ink);"
    "max-width:1180px;margin:0 auto;padding:20px;overflow-wrap:break-word}"
    "h1{font-size:22px;margin:0 0 14px}h1 small{font-size:14px}h2{font-size:15px;margin:0 0 10px}"
    "h2 small{font-size:13px;margin-left:4px}p,form{margin:10px 0 0}b.big{font-size:24px}"
    ".figure{display:inline-block;margin-right:14px}"
    "main{display:grid;gap:14px;grid-template-columns:repeat(auto-fit,minmax(min(100%,440px),1fr))}"
    "section{background:var(--card);border:1px solid var(--line);border-radius:8px;"
    "padding:14px 16px;overflow-x:auto}.wide{grid-column:1/-1}section.bad{border-color:var(--bad);border-left-width:6px}"
    "section.warning{border-color:var(--received);border-left-width:6px}"
    "input,button{font:inherit;padding:3px 8px}input{width:13em}"
    "code,pre{font:12.5px/1.5 ui-monospace,monospace}"
    "dl{display:grid;grid-template-columns:7em minmax(0,1fr);gap:8px;margin:10px 0 0}"
    "dt{padding-top:5px}dd{margin:0}"
    "pre{margin:0;padding:6px 10px;background:var(--page);border-radius:4px;overflow-x:auto}"

    /* Tables */
    "table{width:100%;border-collapse:collapse;font-variant-numeric:tabular-nums}"
    "td,th{padding:3px 0 3px 12px;text-align:right;white-space:nowrap}"
    "td{border-top:1px solid var(--line)}"
    "tr>:first-child{padding-left:0;text-align:left;white-space:normal}"
    "td a{display:block;max-width:20em;overflow:hidden;text-overflow:ellipsis;white-space:nowrap}"
    ".long{max-height:560px;overflow-y:auto}"
    ".meter{display:inline-block;width:70px;height:8px;margin-left:8px;"
    "background:linear-gradient(90deg,var(--hits) var(--rate),var(--line) 0)}"

    /* Plots have no viewBox, so that their text keeps its size at every width. */
    "svg{display:block;width:100%;overflow:visible}text{font-size:12px;fill:var(--dim)}"
    ".plot{width:calc(100% - 58px);margin:14px 0 22px 58px}"
    ".grid{stroke:var(--line)}.mark{stroke:var(--ink)}"

    "@media(max-width:860px){body{padding:12px}section{padding:12px}dl{display:block}dt{margin:6px 0 2px}"
    ".cards thead,.meter{display:none}.cards,.cards tbody{display:block}"
    ".cards tr{display:grid;grid-template-columns:repeat(auto-fill,minmax(72px,1fr));gap:2px 6px;"
    "padding:8px 0;border-top:1px solid var(--line)}"
    ".cards td{font-size:13px;border:0;padding:0;text-align:left}.cards a{max-width:none}"
    ".long{max-height:none}#builds td:is(:nth-child(2),:nth-child(3)){grid-column:span 2}"
    ".cards td:first-child{grid-column:1/-1;font-size:14px;font-weight:600}"
    ".cards td[title]:before{content:attr(title);display:block;font-size:12px;color:var(--dim)}}";

/* A proxy need not say under which name and prefix it offers this node, but the browser knows. */
static const char script[] =
    "for(const base of document.querySelectorAll('.base'))"
    "base.textContent=location.origin+location.pathname.replace(/(\\/+status)?\\/*$/,'')";

void
page_add(struct page *page, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	buf_vprintf(&page->html, format, args);
	va_end(args);
}

void
page_text(struct page *page, const char *text)
{
	markup_escape(&page->html, text);
}

void
page_begin(struct page *page, bool does_refresh)
{
	page_add(page, "<!doctype html><html lang=en><meta charset=utf-8><title>");
	if (page->project != NULL) {
		page_text(page, page->project->name);
		page_add(page, " &middot; ");
	}
	page_add(page,
	    "Larder</title><meta name=viewport content='width=device-width,initial-scale=1'>"
	    "%s<link rel=icon href='data:,'><style>%s</style>",
	    does_refresh ? "<meta http-equiv=refresh content=60>" : "", style);
}

void
page_send(struct page *page)
{
	struct sha256 sum = sha256_of(script, strlen(script));
	struct buf policy = { 0 };

	page_add(page, "</main><script>%s</script></html>\n", script);
	buf_puts(&policy,
	    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'; "
	    "script-src 'sha256-");
	base64_encode(&policy, sum.bytes, sizeof(sum.bytes));
	buf_puts(&policy, "'");
	reply_header(page->req, "Cache-Control", "no-store");
	reply_header(page->req, "Content-Security-Policy", policy.data);
	reply_bytes(page->req, 200, "text/html; charset=utf-8", page->html.data, page->html.size);
	buf_free(&policy);
	buf_free(&page->html);
}

/* Each proxy may add to a header; the first is the one that the browser spoke to. */
static void
add_first(struct buf *url, const char *list, const char *keep)
{
	char *first = xstrdup(list);

	first[strcspn(first, ", ")] = '\0';
	percent_encode(url, first, keep);
	free(first);
}

void
page_add_base(struct page *page)
{
	const struct request *req = page->req;
	const char *scheme =
	    request_param(req, "HTTP_X_FORWARDED_PROTO") ?: request_param(req, "REQUEST_SCHEME");
	const char *host =
	    request_param(req, "HTTP_X_FORWARDED_HOST") ?: request_param(req, "HTTP_HOST");
	const char *prefix = request_param(req, "HTTP_X_FORWARDED_PREFIX") ?: "";
	bool is_secure =
	    text_after(scheme ?: "", "https") || text_equal(request_param(req, "HTTPS"), "on");
	struct buf url = { 0 };

	buf_puts(&url, is_secure ? "https://" : "http://");
	add_first(&url, host ?: "HOST", ":[]");
	buf_puts(&url, "/");
	add_first(&url, prefix + strspn(prefix, "/"), "/%");
	while (url.data[url.size - 1] == '/')
		buf_truncate(&url, url.size - 1);
	page_add(page, "<span class=base>%s</span>", url.data);
	buf_free(&url);
}

/* A link that is only a query is right under any prefix. */
void
page_add_project(struct page *page, const struct project *project)
{
	page_add(page, "<a href='?project=");
	percent_encode(&page->html, project->name, "/");
	page_add(page, "'>");
	page_text(page, project->name);
	page_add(page, "</a>");
}

void
page_section(
    struct page *page, const char *id, const char *class, const char *title, const char *remark)
{
	page_add(page, "<section id=%s class='%s'><h2>%s <small>", id, class, title);
	page_text(page, remark);
	page_add(page, "</small></h2>");
}

void
page_table(struct page *page, const char *class, const char *const *column_names)
{
	page->column_names = column_names;
	page_add(page, "<table class='%s'><thead><tr>", class);
	while (*column_names != NULL)
		page_add(page, "<th>%s", *column_names++);
	page_add(page, "<tbody>");
}

void
page_row(struct page *page)
{
	page->column = 0;
	page_add(page, "<tr><td>");
}

void
page_cell(struct page *page, bool is_bad, const char *markup)
{
	page_add(page, "<td title='%s'%s>%s", page->column_names[++page->column],
	    is_bad ? " class=bad" : "", markup);
}

struct phrase
phrase_count(int64_t count)
{
	struct phrase digits, phrase = { "" };
	char *to = phrase.text;

	text_format(digits.text, sizeof(digits.text), "%" PRId64, max64(count, 0));
	for (const char *at = digits.text; *at != '\0'; at++) {
		if (at > digits.text && strlen(at) % 3 == 0)
			*to++ = ',';
		*to++ = *at;
	}
	return phrase;
}

struct phrase
phrase_things(int64_t count, const char *one, const char *many)
{
	struct phrase phrase;

	text_format(phrase.text, sizeof(phrase.text), "%s %s", phrase_count(count).text,
	    count == 1 ? one : many);
	return phrase;
}

struct phrase
phrase_rate(struct traffic traffic)
{
	struct phrase phrase = { PAGE_NONE };

	if (traffic_hit_rate(traffic) >= 0)
		text_format(phrase.text, sizeof(phrase.text), "%.1f%%", traffic_hit_rate(traffic));
	return phrase;
}
