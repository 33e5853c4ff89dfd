#include "auth/verdict.h"

#include <string.h>

#include "base/text.h"

struct verdicts
verdicts_from_right(enum right most)
{
	return (struct verdicts){ {
	    [ACTION_READ] = most >= RIGHT_READ ? VERDICT_ALLOWED : VERDICT_FORBIDDEN,
	    [ACTION_WRITE] = most >= RIGHT_WRITE ? VERDICT_ALLOWED : VERDICT_FORBIDDEN,
	    [ACTION_DELETE] = most >= RIGHT_DELETE ? VERDICT_ALLOWED : VERDICT_FORBIDDEN,
	} };
}

static const char *
name_of(json_object *item)
{
	return json_text(item) ?: json_member_text(item, "full_name");
}

static bool
is_named(json_object *item, const char *name, size_t length)
{
	const char *text = name_of(item);

	return text != NULL && strncasecmp(text, name, length) == 0 && text[length] == '\0';
}

static bool
holds(json_object *list, const char *name, size_t length)
{
	for (size_t i = 0; i < json_length(list); i++)
		if (is_named(json_object_array_get_idx(list, i), name, length))
			return true;
	return false;
}

bool
verdict_keep_name(void *project, json_object **item)
{
	const char *name = ((const struct project *)project)->name;

	*item = json_member(*item, "full_name", json_type_string) ?: *item;
	return is_named(*item, name, strlen(name)) || is_named(*item, name, strcspn(name, "/"));
}

bool
verdict_is_listed(json_object *list, const struct project *project)
{
	return holds(list, project->name, strlen(project->name));
}

bool
verdict_is_unpaid(json_object *claims, const char *member, const struct project *project)
{
	return holds(json_member(claims, member, json_type_array), project->name,
	    strcspn(project->name, "/"));
}

struct project
verdict_shared_scope(struct project a, struct project b)
{
	if (!text_equal(a.name, b.name)) {
		a.name[strcspn(a.name, "/")] = '\0';
		b.name[strcspn(b.name, "/")] = '\0';
	}
	return text_equal(a.name, b.name) ? a : (struct project){ "" };
}

struct project
verdict_common_scope(json_object *const *lists, size_t count)
{
	struct project scope = { "" }, project;

	for (json_object *const *list = lists; list < lists + count; list++) {
		for (size_t i = 0; i < json_length(*list); i++) {
			if (!project_parse(&project, name_of(json_object_array_get_idx(*list, i))))
				continue;
			scope =
			    scope.name[0] == '\0' ? project : verdict_shared_scope(scope, project);
			if (scope.name[0] == '\0')
				return scope;
		}
	}
	return scope;
}

struct verdicts
verdicts_from_grants(
    json_object *grants, const struct project *project, bool is_unpaid, enum verdict otherwise)
{
	json_object *by_project = json_member(grants, "project", json_type_object);
	enum verdict refusal = is_unpaid ? VERDICT_UNPAID : VERDICT_FORBIDDEN;

	if (verdict_is_listed(json_member(by_project, "write", json_type_array), project))
		return verdicts_alike(VERDICT_ALLOWED);
	if (verdict_is_listed(json_member(by_project, "read", json_type_array), project))
		return (struct verdicts){ { VERDICT_ALLOWED, refusal, refusal } };
	return verdicts_alike(is_unpaid ? VERDICT_UNPAID : otherwise);
}
