/*
 * What a token is for, to complete the name of a project. This grants nothing: the token is judged
 * afterwards like any other. So an answer may be remembered until a token or a rule changes.
 */
#ifndef LARDER_SCOPE_H
#define LARDER_SCOPE_H

#include "store/disk/key.h"

/*
 * The "account/project" or "account" that the token in an Authorization header is confined to, or
 * "". False for a local token that does not exist, or a CI job's that is no longer good.
 */
bool scope_of(struct project *scope, const char *authorization);

#endif
