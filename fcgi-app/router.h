/* Parses, routes and authorises a request, then calls its handler. routes.c has the table. */
#ifndef LARDER_ROUTER_H
#define LARDER_ROUTER_H

#include "request.h"

#include <stdio.h>

enum access {
	ACCESS_OPEN,
	ACCESS_MONITOR, /* from this machine, or as ACCESS_ADMIN */
	ACCESS_ADMIN,   /* a local token with full access, or one for monitoring */
	ACCESS_OIDC,    /* a CI job's OIDC token, which the handler checks */
	ACCESS_READ,    /* to the project in the path, or else in the query */
	ACCESS_WRITE,
	ACCESS_DELETE,    /* as ACCESS_WRITE, with the right to remove and clean */
	ACCESS_CALL_READ, /* gRPC: the project is in the message, so the call authorises itself */
	ACCESS_CALL_WRITE,
};

/*
 * In a pattern, ":account", ":project" and ":id" each stand for one segment, and a final "*" for
 * all the rest, if any. Empty segments are ignored. The first route that fits the path and the
 * method is taken.
 */
struct route {
	unsigned methods;
	const char *pattern;
	enum access access;
	struct protocol *protocol;
	void (*handle)(struct request *req);
};

/* Ends in a row of zeros. */
extern const struct route routes[];

/* Of a request that fits no route. */
extern struct protocol unrouted_protocol;

void router_start(void);
void router_serve(struct conn *conn);
void router_print(FILE *to);

#endif
