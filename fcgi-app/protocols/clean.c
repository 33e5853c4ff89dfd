/* `tuist cache clean`: empties a project, for every tool. */
#include "protocols/protocols.h"

#include "builds.h"
#include "store/upkeep/clean.h"

struct protocol clean_protocol = { "clean" };

void
clean_project(struct request *req)
{
	enum result result = clean_request(&req->project, req->writer);

	reply_stored(req, builds_forget(&req->project) ? result : R_FAILED, 204);
}
