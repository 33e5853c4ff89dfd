/* `tuist cache clean`: empties a project, for every tool. */
#include "protocols/protocols.h"

#include "store/upkeep/clean.h"

struct protocol clean_protocol = { "clean" };

void
clean_project(struct request *req)
{
	reply_stored(req, clean_request(&req->project), 204);
}
