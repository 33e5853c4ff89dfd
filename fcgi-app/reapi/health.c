/* grpc.health.v1, for load balancers. It says what /up does. */
#include "base/text.h"
#include "reapi/grpc.h"
#include "reapi/reapi.h"
#include "router.h"
#include "store/upkeep/store.h"

#define SERVING 1
#define NOT_SERVING 2

struct protocol health_protocol = { "operator", grpc_refuse };

static bool
is_served(const char *service)
{
	for (const struct route *route = routes; route->pattern != NULL; route++) {
		const char *rest = text_after(route->pattern + 1, service);

		if (rest != NULL && *rest == '/' && route->protocol->refuse == grpc_refuse)
			return true;
	}
	return false;
}

static void
check(struct call *call)
{
	const Pb__Named *service = call->message;
	Pb__Health health = PB__HEALTH__INIT;

	if (service->name[0] != '\0' && !is_served(service->name)) {
		reply_error(call->req, 404, "There is no such service");
		return;
	}
	health.status = store_fault() == NULL ? SERVING : NOT_SERVING;
	grpc_reply(call, &health);
}

void
health_check(struct request *req)
{
	grpc_serve(req, &pb__named__descriptor, CALL_IS_OPEN, check);
}
