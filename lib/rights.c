#include "rights.h"

#include "base/text.h"

static const char *const names[] = {
	[RIGHT_MONITOR] = "monitor",
	[RIGHT_READ] = "read",
	[RIGHT_WRITE] = "no-delete",
	[RIGHT_DELETE] = "write",
};

const char *
right_name(enum right right)
{
	return names[right];
}

bool
rights_cover(const struct rights *rights, const struct project *project)
{
	if (rights->most == RIGHT_MONITOR)
		return false;
	if (rights->scope.name[0] == '\0')
		return true;

	const char *rest = project != NULL ? text_after(project->name, rights->scope.name) : NULL;
	return rest != NULL && (*rest == '\0' || *rest == '/');
}

void
rights_store(json_object *record, const struct rights *rights)
{
	json_set_text(record, "scope", rights->scope.name);
	json_set_text(record, "access", names[rights->most]);
}

bool
rights_load(struct rights *rights, json_object *record)
{
	const char *scope = json_member_text(record, "scope");

	for (rights->most = 0; rights->most < COUNT(names); rights->most++)
		if (text_equal(json_member_text(record, "access"), names[rights->most]))
			return scope != NULL &&
			    text_copy(rights->scope.name, sizeof(rights->scope.name), scope);
	return false;
}
