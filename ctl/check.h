/* The parts of `larderctl check`. */
#ifndef LARDER_CHECK_H
#define LARDER_CHECK_H

#include "base/base.h"

enum grade { CHECK_OK, CHECK_WARNING, CHECK_FAILED, CHECK_SKIPPED };

/* Where clients reach the cache. Only `url` is needed. */
struct front {
	const char *url, *grpc_url, *ca_pem;
};

/* One line of the report. A fault is followed by check_mend. */
void check_say(enum grade grade, const char *format, ...) PRINTF(2, 3);
void check_mend(const char *format, ...) PRINTF(1, 2);

int check_failures(void);

/* The name of the user that the checks run as. */
const char *check_user(void);

/* Prints the last line, and returns the exit status. */
int check_end(void);

void check_settings(const char *notice);
void check_auth_server(void);
void check_trust(void);
void check_bucket(const char *bucket);

/* Opens the store, so it comes last. */
void check_front(const struct front *front);

#endif
