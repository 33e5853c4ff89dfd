/* What the commands token and trust share. A wrong option is a usage error. */
#ifndef LARDER_CTL_ACCESS_H
#define LARDER_CTL_ACCESS_H

#include "rights.h"

/* Loads the settings, and opens DATA_DIR. */
void access_start(void);

/* Takes --read-only, --no-delete, --account and --project out of the arguments. */
struct rights access_take_rights(char **args, enum right by_default);

/* For a listing: the project, the account and a star, "all" or "none". */
struct project access_projects(const struct rights *rights);

#endif
