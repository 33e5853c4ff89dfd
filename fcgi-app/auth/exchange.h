/* The route on which a CI job trades its short-lived OIDC token for a job token. */
#ifndef LARDER_EXCHANGE_H
#define LARDER_EXCHANGE_H

#include "request.h"

extern struct protocol exchange_protocol;

void exchange_token(struct request *req);

#endif
