/* How each of the three programs starts and stops. */
#ifndef LARDER_PROGRAM_H
#define LARDER_PROGRAM_H

#include "base/base.h"

#include <signal.h>

#define EXIT_USAGE 2

/*
 * Handles --help, --version and --config wherever they stand. Returns the other arguments, without
 * the program's name and ending in NULL.
 */
char **program_arguments(char **argv, const char *usage);

/* Takes "--flag" out of the arguments, and says whether it was there. */
bool program_flag(char **args, const char *flag);

/* Takes "--option VALUE" or "--option=VALUE" out of the arguments; NULL if it is not there. */
const char *program_option(char **args, const char *option);

_Noreturn void program_usage_error(const char *format, ...) PRINTF(1, 2);

/* The file of settings to read if there is no --config, in place of the installed one. */
void program_default_config(const char *path);

/* Does nothing unless this is root, and the folder exists and is another user's. */
void program_become_owner_of(const char *path);

/*
 * Loads the settings or exits. Root then becomes the user who owns DATA_DIR, so that nothing it
 * creates is out of the service's reach. Returns a notice about the settings, or NULL.
 */
const char *program_start(void);

/*
 * program_start, for a program that logs as LOG_TARGET says. Only a run from cron is not attended:
 * it says nothing about the settings, and is noted as standing in for the worker.
 */
void program_start_service(bool is_attended);

/*
 * Makes the program a daemon, which service.h shows as running, and blocks the signals that ask it
 * to stop, for it to wait on. Call before starting threads.
 */
sigset_t program_block_signals(void);

#endif
