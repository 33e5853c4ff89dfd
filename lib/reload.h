/*
 * Reloading a daemon. On RELOAD_SIGNAL it runs its own command line with --check, and if that
 * passes, executes the command line again. So its process id, its children and its socket stay,
 * and everything else is as after a start.
 */
#ifndef LARDER_RELOAD_H
#define LARDER_RELOAD_H

#include "base/base.h"

#include <signal.h>

/* SIGHUP stops a daemon. */
#define RELOAD_SIGNAL SIGUSR2

/* Notes the command line, and holds the signal back. Call before the arguments are taken apart. */
void reload_prepare(char **argv);

/* For --check: loads the settings and looks at their folders, or exits. It changes nothing. */
void reload_check_settings(void);

/* Does --check pass? If not, the log says why. */
bool reload_is_safe(void);

/* Returns only if the program cannot be executed, which it logs. */
void reload_execute(void);

#endif
