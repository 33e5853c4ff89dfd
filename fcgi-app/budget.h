/*
 * The memory that the requests of one process share for their larger work, such as parsed JSON.
 * What a thread takes is its own until budget_release, which the router calls after each request.
 */
#ifndef LARDER_BUDGET_H
#define LARDER_BUDGET_H

#include "base/base.h"
#include "result.h"

#define BUDGET (14 * MiB)

/* Waits for the bytes; a small amount is free. R_BUSY if others keep them for too long. */
enum result budget_take(int64_t bytes);

void budget_release(void);
bool budget_is_held(void);

#endif
