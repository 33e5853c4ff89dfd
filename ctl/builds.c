/* larderctl builds: the recent builds that Bazel has reported. */
#include "ctl.h"

#include <stdio.h>
#include <stdlib.h>

#include "builds.h"

#define ROW "%-19s  %-10s %-16s %9s %8s %8s  %s\n"

static void
print_text(const struct build *builds, size_t count)
{
	printf(
	    ROW, "STARTED (UTC)", "COMMAND", "OUTCOME", "DURATION", "ACTIONS", "HITS", "PROJECT");
	for (const struct build *build = builds; build < builds + count; build++) {
		struct build_phrases say = build_phrases(build);

		printf(ROW, say.started.text, build->command, build->outcome, say.duration.text,
		    say.actions.text, say.cache_hits.text, build->project.name);
	}
}

static void
print_json(const struct build *builds, size_t count)
{
	json_object *list = xcheck(json_object_new_array());
	struct buf text = { 0 };

	for (size_t i = 0; i < count; i++)
		json_append(list, build_to_json(&builds[i]));
	json_finish(&text, list);
	puts(text.data);
	buf_free(&text);
}

int
builds_command(char **args)
{
	bool is_json = program_flag(args, "--json"), is_for_one = *args != NULL;
	struct build builds[BUILDS_KEPT];
	struct project project;

	if (is_for_one && !project_parse(&project, *args))
		program_usage_error("builds takes ACCOUNT/PROJECT, or nothing for all");
	ctl_expect_end(args + is_for_one);
	ctl_start();
	ctl_open_store();

	size_t count = builds_list(builds, COUNT(builds), is_for_one ? &project : NULL);
	(is_json ? print_json : print_text)(builds, count);
	return EXIT_SUCCESS;
}
