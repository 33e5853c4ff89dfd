/* The routes that are for the operator, and not for a build tool. */
#ifndef LARDER_OPERATOR_H
#define LARDER_OPERATOR_H

#include "request.h"

extern struct protocol operator_protocol;

void operator_up(struct request *req);
void operator_metrics(struct request *req);
void operator_status(struct request *req);

/* Answers a browser that asks for "/", and returns false for any other request. */
bool operator_welcome(struct request *req);

#endif
