/* larderctl folders: where the settings put the store, for scripts. It creates nothing. */
#include "ctl.h"

#include <stdio.h>
#include <stdlib.h>

#include "settings/settings.h"

int
folders_command(char **args)
{
	ctl_expect_end(args);
	ctl_start();
	printf("STORAGE_DIR=%s\nDATA_DIR=%s\n", settings.storage_dir, settings.data_dir);
	return EXIT_SUCCESS;
}
