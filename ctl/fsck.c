/* larderctl fsck: reads the whole store, and says or mends what is wrong. */
#include "ctl.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "settings/settings.h"
#include "store/upkeep/inspect.h"
#include "store/upkeep/store.h"
#include "store/upkeep/summary.h"

struct findings {
	int64_t expected, checked, faults, repaired;
};

static void
note(struct findings *findings, const char *subject, const char *fault, const char *remedy)
{
	ctl_progress_end();
	printf("%s: %s%s%s\n", subject, fault, remedy != NULL ? "; " : "",
	    remedy != NULL ? remedy : "");
	findings->faults++;
	findings->repaired += remedy != NULL;
}

static void
report(void *arg, const struct key *key, enum finding finding, bool is_repaired)
{
	static const struct {
		const char *fault, *remedy;
	} texts[] = {
		[FOUND_DAMAGED] = { "does not match its checksum", "removed" },
		[FOUND_UNREADABLE] = { "cannot be checked" },
		[FOUND_NO_ROW] = { "is not in the index", "adopted" },
		[FOUND_WRONG_ROW] = { "is another version than the index says", "indexed anew" },
		[FOUND_NO_FILE] = { "is in the index, but its file is missing", "marked as gone" },
		[FOUND_NOT_QUEUED] = { "is neither in S3 nor queued for it", "queued" },
	};
	struct findings *findings = arg;

	findings->checked += finding != FOUND_NO_FILE;
	if (finding != FOUND_SOUND)
		note(findings, key->path, texts[finding].fault,
		    is_repaired ? texts[finding].remedy : NULL);
	ctl_progress("checked %" PRId64 " of about %" PRId64 " artifacts", findings->checked,
	    findings->expected);
}

/* Opening the store may itself set a corrupt database aside, so this comes first. */
static bool
check_database(struct findings *findings, enum db_name name, bool repair)
{
	struct buf why = { 0 }, subject = { 0 };

	buf_printf(&subject, "%s/%s.db", settings.data_dir, db_label(name));
	ctl_progress("reading %s", subject.data);
	enum result result = schema_inspect(name, &why);
	bool will_rebuild = repair && result == R_MISMATCH;
	if (why.size > 0)
		note(findings, subject.data, why.data, will_rebuild ? "set aside" : NULL);
	buf_free(&subject);
	buf_free(&why);
	return will_rebuild;
}

static bool
check_artifacts(struct findings *findings, bool repair)
{
	struct summary summary;

	summary_take(&summary);
	findings->expected = summary.projects.artifacts;
	return inspect_artifacts(&(struct inspection){ repair, report, findings }) == R_DONE;
}

int
fsck_command(char **args)
{
	bool repair = program_flag(args, "--repair"), is_corrupt[DB_COUNT], is_done = false;
	struct findings findings = { 0 };

	ctl_expect_end(args);
	ctl_start();
	for (enum db_name name = 0; name < DB_COUNT; name++)
		is_corrupt[name] = check_database(&findings, name, repair);
	if (findings.faults == findings.repaired) {
		ctl_open_store();
		for (enum db_name name = 0; name < DB_COUNT; name++)
			if (is_corrupt[name])
				inspect_replace_if_corrupt(name);
		ctl_require(repair ? store_check(false) : store_check_disk());
		is_done = check_artifacts(&findings, repair);
	}

	ctl_progress_end();
	printf("%" PRId64 " artifacts checked, %" PRId64 " faults found, %" PRId64 " repaired%s\n",
	    findings.checked, findings.faults, findings.repaired,
	    is_done ? "" : "; the check is not complete");
	if (findings.faults > 0 && !repair)
		puts("Run `larderctl fsck --repair` to mend them.");
	return is_done && findings.faults == findings.repaired ? EXIT_SUCCESS : EXIT_FAILURE;
}
