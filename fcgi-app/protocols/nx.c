/* Nx's self-hosted cache. Nx fails the build on any status that it does not expect. */
#include "protocols/protocols.h"

#include <string.h>

#include "auth/auth.h"

/* Only a wrong token is worth a failed build. Otherwise a read misses, and a write is forbidden. */
static void
refuse(struct request *req, int status, const char *message)
{
	if (status != 401 && status != 403)
		status = req->is_write ? 403 : 404;

	/* Nx also fails the build if the connection closes during an upload, so read the body. */
	if (req->is_write && status != 401 && auth_may_read(req))
		upload_discard(req);
	reply_header(req, "Cache-Control", "no-store");
	reply_bytes(req, status, "text/plain", message, strlen(message));
}

struct protocol nx_protocol = { "nx", refuse };

void
nx_get(struct request *req)
{
	struct key key;

	if (plain_key(req, &key))
		deliver(req, &key, IMMUTABLE);
}

void
nx_put(struct request *req)
{
	struct key key;

	if (!plain_key(req, &key))
		return;

	enum result result =
	    upload_body(req, &key, (struct upload_options){ PUT_IF_ABSENT, .name = req->id });
	reply_stored(req, result, result == R_EXISTS ? 409 : 200);
}
