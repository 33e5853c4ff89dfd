/* larderctl adopt: takes the disk as it is, after it was replaced or files were moved in. */
#include "ctl.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "settings/settings.h"
#include "store/upkeep/identity.h"
#include "store/upkeep/summary.h"

static bool
show_progress(int64_t items, int64_t bytes)
{
	ctl_progress("%" PRId64 " artifacts so far", db_totals().artifacts);
	return true;
}

int
adopt_command(char **args)
{
	bool drop_bucket = program_flag(args, "--drop-bucket");

	ctl_expect_end(args);
	ctl_start();
	ctl_open_store();
	ctl_require(identity_adopt(drop_bucket, show_progress));
	ctl_progress_end();
	printf("%s is this node's, with %" PRId64 " artifacts%s\n", settings.storage_dir,
	    db_totals().artifacts, drop_bucket ? " and no bucket" : "");
	return EXIT_SUCCESS;
}
