/* The lines that point each build tool at a project. docs/clients.md has them all. */
#include "operator/sections.h"

/* '@' stands for this node's URL, and '#' for the project's. */
static const struct {
	const char *tool, *lines, *remark;
} tools[] = {
	{ "Tuist", "export TUIST_CACHE_ENDPOINT=\"@\"" },
	{ "Gradle",
	    "buildCache {\n"
	    "    remote(HttpBuildCache) {\n"
	    "        url = '#/gradle/'\n"
	    "        push = true\n"
	    "        credentials { username = 'larder'; password = System.getenv('LARDER_TOKEN') }\n"
	    "    }\n"
	    "}",
	    "In settings.gradle; build with --build-cache. "
	    "For http://, Gradle 7 and later also need allowInsecureProtocol = true." },
	{ "Bazel",
	    "bazel build //... --remote_cache=\"#/bazel\" \\\n"
	    "    --remote_header=\"Authorization=Bearer $LARDER_TOKEN\"",
	    "Over gRPC, which Bazel, moon and others speak, the instance name is the project's name." },
	{ "ccache", "export CCACHE_REMOTE_STORAGE=\"#/ccache|bearer-token=$LARDER_TOKEN\"",
	    "ccache itself speaks no TLS, so it needs an http:// URL." },
	{ "sccache",
	    "export SCCACHE_WEBDAV_ENDPOINT=\"#/sccache\"\n"
	    "export SCCACHE_WEBDAV_TOKEN=\"$LARDER_TOKEN\"" },
	{ "Turborepo",
	    "export TURBO_API=\"#/turbo\"\n"
	    "export TURBO_TOKEN=\"$LARDER_TOKEN\" TURBO_TEAM=larder" },
	{ "Nx",
	    "export NX_SELF_HOSTED_REMOTE_CACHE_SERVER=\"#/nx\"\n"
	    "export NX_SELF_HOSTED_REMOTE_CACHE_ACCESS_TOKEN=\"$LARDER_TOKEN\"" },
	{ "Metro",
	    "new HttpStore({\n"
	    "  endpoint: '#/metro',\n"
	    "  headers: { Authorization: `Bearer ${process.env.LARDER_TOKEN}` },\n"
	    "})",
	    "Among the cacheStores of metro.config.js." },
	{ "Maven",
	    "mvn verify -Dmaven.build.cache.remote.enabled=true \\\n"
	    "    -Dmaven.build.cache.remote.url=\"#/maven\" \\\n"
	    "    -Dmaven.build.cache.remote.save.enabled=true -Dmaven.build.cache.remote.server.id=larder",
	    "In settings.xml, give the server larder any user name, and the token as its password." },
	{ "Any other", "curl -H \"Authorization: Bearer $LARDER_TOKEN\" -T FILE \"#/files/NAME\"",
	    "GET works on the same URL." },
};

/* Once it is percent-encoded, a name means nothing to HTML, a shell, Groovy or JavaScript. */
static void
write_lines(struct page *page, const char *lines)
{
	for (const char *at = lines; *at != '\0'; at++) {
		if (*at != '@' && *at != '#') {
			buf_add(&page->html, at, 1);
			continue;
		}
		page_add_base(page);
		if (*at == '#') {
			page_add(page, "/cache/");
			percent_encode(&page->html,
			    page->project != NULL ? page->project->name : "ACCOUNT/PROJECT", "/");
		}
	}
}

void
section_setup(struct page *page)
{
	page_section(page, "setup", "wide", "Point a build tool here", "");
	page_add(page,
	    "Put a token from <code>larderctl token add</code> in <code>LARDER_TOKEN</code>. %s<dl>",
	    page->project != NULL ? "" : "Choose any ACCOUNT and PROJECT; neither needs creating.");
	for (size_t i = 0; i < COUNT(tools); i++) {
		page_add(page, "<dt>%s<dd><pre>", tools[i].tool);
		write_lines(page, tools[i].lines);
		page_add(page, "</pre>");
		if (tools[i].remark != NULL)
			page_add(page, "<small>%s</small>", tools[i].remark);
	}
	page_add(page, "</dl></section>");
}
