/* The parts of `larderctl check`. */
#ifndef LARDER_CHECK_H
#define LARDER_CHECK_H

#include "base/base.h"

enum grade { CHECK_OK, CHECK_WARNING, CHECK_FAILED };

/* One line of the report. A fault is followed by check_mend. */
void check_say(enum grade grade, const char *format, ...) PRINTF(2, 3);
void check_mend(const char *format, ...) PRINTF(1, 2);

/* Prints the last line, and returns the exit status. */
int check_end(void);

void check_auth_server(void);
void check_bucket(const char *bucket);

#endif
