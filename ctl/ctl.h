/* larderctl's commands. Each takes the arguments after its name, and returns the exit status. */
#ifndef LARDER_CTL_H
#define LARDER_CTL_H

#include "program.h"
#include "result.h"

int adopt_command(char **args);
int builds_command(char **args);
int check_command(char **args);
int clean_command(char **args);
int folders_command(char **args);
int fsck_command(char **args);
int ls_command(char **args);
int quota_command(char **args);
int rm_command(char **args);
int status_command(char **args);
int token_command(char **args);
int trust_command(char **args);

/* For --dir, before the settings are loaded: they are to be those of the larder-stack there. */
void stack_use(const char *dir);

/* After they are loaded: warns, or exits, if --dir seems to have been forgotten. */
void stack_suggest(void);

/* Exits with a usage error if any argument is left. */
void ctl_expect_end(char **args);

/* Takes an option whose value is a duration with a unit; 0 if it is not there. */
int64_t ctl_take_duration(char **args, const char *option, const char *most);

/* Loads the settings, and tells of any that are ignored. */
void ctl_start(void);

/* After ctl_start. It makes no new store, since root's would be of no use to the service. */
void ctl_open_store(void);

/* Exits with the message, if there is one. */
void ctl_require(const char *refusal);

/* On a terminal, shows how far long work has come, on a line that ctl_progress_end wipes. */
void ctl_progress(const char *format, ...) PRINTF(1, 2);
void ctl_progress_end(void);

/* "user:NAME": who runs this, or ran sudo. */
const char *ctl_operator(void);

/* Tells the system's log what the operator has done. */
void ctl_audit(const char *format, ...) PRINTF(1, 2);

/* Prints what cluster_announce has come to. */
void ctl_report_announcement(enum result result);

#endif
