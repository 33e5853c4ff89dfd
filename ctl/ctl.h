/* larderctl's commands. Each takes the arguments after its name, and returns the exit status. */
#ifndef LARDER_CTL_H
#define LARDER_CTL_H

#include "program.h"

int token_command(char **args);

/* Exits with a usage error if any argument is left. */
void ctl_expect_end(char **args);

/* Loads the settings, and tells of any that are ignored. */
void ctl_start(void);

#endif
