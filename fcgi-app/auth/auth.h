/*
 * Who may do what. A credential is tried as a CI job's, as a local token, as a JWT of Tuist's, and
 * then at the Tuist server: by introspection if that is configured, and by its list of projects.
 * Reading what is in PUBLIC_READ needs none, and one that is sent is not looked at.
 */
#ifndef LARDER_AUTH_H
#define LARDER_AUTH_H

#include "auth/verdict.h"
#include "request.h"

/* Exits if a key in the settings is unusable. */
void auth_start(void);

/*
 * May the request read its project, or write or delete if it does that? If not, it has been
 * refused. Every function here that allows a write or a delete fills in `req->writer`.
 */
bool auth_require(struct request *req);

/* For a protocol that has a gentler way than an error to turn a reader's write down. */
bool auth_may_read(struct request *req);

/* Does the token itself allow this, whether or not the project is public? Refuses nothing. */
bool auth_token_may(struct request *req, enum action action);

/* As auth_require, for a local token with full access, or one for monitoring. */
bool auth_require_admin(struct request *req);

/* Does it come from this machine, and not through a proxy on it? */
bool auth_is_local(const struct request *req);

#endif
