/* /up, for load balancers and for Tuist's choice of the nearest node. */
#include "operator/operator.h"

#include "reply.h"
#include "store/upkeep/store.h"

struct protocol operator_protocol = { "operator" };

void
operator_up(struct request *req)
{
	const char *fault = store_fault();

	if (fault != NULL) {
		reply_error(req, 503, fault);
		return;
	}
	reply_header(req, "Cache-Control", "no-store");
	reply_bytes(req, 200, "text/plain", "UP\n", 3);
}
