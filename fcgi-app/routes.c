/* Every route there is. docs/api.md describes them. */
#include "router.h"

#include "operator/operator.h"
#include "protocols/protocols.h"

#define TUIST "/api/cache"

/* clang-format off */
const struct route routes[] = {
	{ GET | HEAD, TUIST "/cas/:id",         ACCESS_READ,  &cas_protocol,      cas_download },
	{ POST,       TUIST "/cas/:id",         ACCESS_WRITE, &cas_protocol,      cas_upload },
	{ GET | HEAD, TUIST "/keyvalue/:id",    ACCESS_READ,  &keyvalue_protocol, keyvalue_get },
	{ PUT,        TUIST "/keyvalue",        ACCESS_WRITE, &keyvalue_protocol, keyvalue_put },
	{ HEAD,       TUIST "/module/:id",      ACCESS_READ,  &module_protocol,   module_exists },
	{ GET,        TUIST "/module/:id",      ACCESS_READ,  &module_protocol,   module_download },
	{ POST,       TUIST "/module/start",    ACCESS_WRITE, &module_protocol,   module_start },
	{ POST,       TUIST "/module/part",     ACCESS_WRITE, &module_protocol,   module_part },
	{ POST,       TUIST "/module/complete", ACCESS_WRITE, &module_protocol,   module_complete },
	{ GET | HEAD, TUIST "/gradle/:id",      ACCESS_READ,  &gradle_protocol,   gradle_download },
	{ PUT,        TUIST "/gradle/:id",      ACCESS_WRITE, &gradle_protocol,   gradle_upload },
	{ DELETE,     TUIST "/clean",           ACCESS_WRITE, &clean_protocol,    clean_project },

	{ GET | HEAD, "/up",      ACCESS_OPEN,    &operator_protocol, operator_up },
	{ GET | HEAD, "/metrics", ACCESS_MONITOR, &operator_protocol, operator_metrics },
	{ 0 },
};
/* clang-format on */
