#include "router.h"

#include <string.h>

#include "auth/auth.h"
#include "base/text.h"
#include "budget.h"
#include "log.h"
#include "reply.h"
#include "route_hint.h"
#include "server.h"

struct match {
	const char *account, *project, *id;
	size_t rest; /* the first segment that "*" stands for, plus one; 0 without a "*" */
};

void
router_start(void)
{
	for (const struct route *route = routes; route->pattern != NULL; route++)
		route->protocol->metrics = metrics_protocol(route->protocol->name);
	unrouted_protocol.metrics = metrics_protocol(unrouted_protocol.name);
}

static void
list_methods(struct buf *to, unsigned methods, const char *separator)
{
	for (enum method method = GET; method < METHOD_OTHER; method <<= 1)
		if ((methods & method) != 0)
			buf_printf(to, "%s%s", to->size > 0 ? separator : "", method_name(method));
}

void
router_print(FILE *to)
{
	static const char *const access_names[] = {
		[ACCESS_OPEN] = "open",
		[ACCESS_MONITOR] = "monitor",
		[ACCESS_ADMIN] = "admin",
		[ACCESS_OIDC] = "oidc",
		[ACCESS_READ] = "read",
		[ACCESS_WRITE] = "write",
		[ACCESS_DELETE] = "write",
		[ACCESS_CALL_READ] = "read",
		[ACCESS_CALL_WRITE] = "write",
	};

	for (const struct route *route = routes; route->pattern != NULL; route++) {
		struct buf methods = { 0 };

		list_methods(&methods, route->methods, ",");
		fprintf(to, "%-10s %-8s %-9s %s\n", buf_text(&methods), access_names[route->access],
		    route->protocol->name, route->pattern);
		buf_free(&methods);
	}
}

static size_t
skip_empty(const struct url *url, size_t at)
{
	while (at < url->segment_count && url->segments[at][0] == '\0')
		at++;
	return at;
}

/* A pasted URL may end in a blank. */
static bool
is_word(const char *segment, const char *word, size_t length)
{
	return strncmp(segment, word, length) == 0 &&
	    (segment[length] == '\0' || segment[length + strspn(segment + length, " ")] == '\0');
}

static bool
fits(struct match *match, const char *pattern, const struct url *url)
{
	size_t at = 0;

	*match = (struct match){ 0 };
	for (; *pattern == '/'; at++) {
		const char *word = pattern + 1;
		size_t length = (size_t)(strchrnul(word, '/') - word);

		if (word[0] == '*') {
			match->rest = at + 1;
			return true;
		}
		if ((at = skip_empty(url, at)) == url->segment_count)
			return false;

		const char *segment = url->segments[at];
		if (word[0] == ':')
			*(word[1] == 'a'         ? &match->account
			        : word[1] == 'p' ? &match->project
			                         : &match->id) = segment;
		else if (!is_word(segment, word, length))
			return false;
		pattern = word + length;
	}
	return skip_empty(url, at) == url->segment_count;
}

/* Refuses the request itself if there is no route for it. */
static const struct route *
find_route(struct request *req, struct match *match)
{
	struct buf allowed = { 0 };
	unsigned methods = 0;

	for (const struct route *route = routes; route->pattern != NULL; route++) {
		if (!fits(match, route->pattern, &req->url))
			continue;
		if ((route->methods & req->method) != 0)
			return route;
		methods |= route->methods;
	}
	if (methods == 0) {
		reply_error(req, 404, route_hint(&req->url));
		return NULL;
	}
	list_methods(&allowed, methods, ", ");
	reply_header(req, "Allow", allowed.data);
	reply_message(req, 405, "This route does not take that method");
	buf_free(&allowed);
	return NULL;
}

static bool
find_project(struct request *req, const struct match *match)
{
	const char *account =
	    match->account != NULL ? match->account : request_query(req, "account_handle");
	const char *handle =
	    match->project != NULL ? match->project : request_query(req, "project_handle");

	if (account == NULL || handle == NULL || *account == '\0' || *handle == '\0')
		reply_error(req, 400, "account_handle and project_handle are required");
	else if (!project_make(&req->project, account, handle))
		reply_error(req, 422, "Invalid account or project handle");
	else
		return true;
	return false;
}

/*
 * ccache deletes before it mends a stale manifest. After a refusal it stores nothing, and so would
 * miss that file for ever. Any other client is told the truth.
 */
static bool
drop_delete_of_ccache(struct request *req)
{
	if (text_after(request_param(req, "HTTP_USER_AGENT") ?: "", "ccache/") == NULL ||
	    !auth_token_may(req, ACTION_WRITE) || auth_token_may(req, ACTION_DELETE))
		return false;
	req->refusal = "The token may not delete, so nothing was removed";
	reply_header(req, "X-Larder-Discarded", req->refusal);
	reply_empty(req, 204);
	return true;
}

static bool
admit(struct request *req, const struct route *route, const struct match *match)
{
	switch (route->access) {
	case ACCESS_MONITOR:
		return auth_is_local(req) || auth_require_admin(req);
	case ACCESS_ADMIN:
		return auth_require_admin(req);
	case ACCESS_READ:
	case ACCESS_WRITE:
		return find_project(req, match) && auth_require(req) && server_admit(req);
	case ACCESS_DELETE:
		return find_project(req, match) && !drop_delete_of_ccache(req) &&
		    auth_require(req) && server_admit(req);
	default:
		return true;
	}
}

/* A final slash stays, since it tells a WebDAV folder from a file. */
static void
join_segments(struct buf *to, const struct url *url, size_t first, bool keeps_empty)
{
	for (size_t at = first; at < url->segment_count; at++) {
		buf_puts(to, url->segments[at]);
		if (at + 1 < url->segment_count && (keeps_empty || url->segments[at][0] != '\0'))
			buf_puts(to, "/");
	}
}

static bool
has_doubled_slash(const struct url *url, size_t first)
{
	for (size_t at = first; at + 1 < url->segment_count; at++)
		if (url->segments[at][0] == '\0')
			return true;
	return false;
}

static void
dispatch(struct request *req)
{
	struct buf rest = { 0 }, raw_rest = { 0 };
	struct match match;
	const struct route *route = find_route(req, &match);

	if (route == NULL)
		return;
	req->protocol = route->protocol;
	req->is_delete = route->access == ACCESS_DELETE;
	req->is_write =
	    req->is_delete || route->access == ACCESS_WRITE || route->access == ACCESS_CALL_WRITE;
	if (match.rest > 0) {
		join_segments(&rest, &req->url, match.rest - 1, false);
		if (has_doubled_slash(&req->url, match.rest - 1))
			join_segments(&raw_rest, &req->url, match.rest - 1, true);
	}
	req->id = match.rest > 0 ? buf_text(&rest) : match.id;
	req->raw_id = raw_rest.data;

	if (admit(req, route, &match))
		route->handle(req);
	budget_release();
	buf_free(&rest);
	buf_free(&raw_rest);
}

void
router_serve(struct conn *conn)
{
	struct request req;

	request_begin(&req, conn);
	req.protocol = &unrouted_protocol;
	log_context("request", req.tag);
	switch (url_parse(&req.url, request_param(&req, "REQUEST_URI") ?: "")) {
	case URL_OK:
		dispatch(&req);
		break;
	case URL_MALFORMED:
		reply_error(&req, 400, "Malformed URL");
		break;
	case URL_TOO_LONG:
		reply_error(&req, 414, "The URL is too long");
		break;
	}
	reply_finish(&req);
	log_context(NULL, NULL);
}
