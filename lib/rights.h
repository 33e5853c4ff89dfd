/* What a local token or a trust rule allows, and where. */
#ifndef LARDER_RIGHTS_H
#define LARDER_RIGHTS_H

#include "base/json.h"
#include "store/disk/key.h"

/* From RIGHT_READ on, each includes those before it. */
enum right {
	RIGHT_MONITOR, /* /status and /metrics, and no project */
	RIGHT_READ,
	RIGHT_WRITE,
	RIGHT_DELETE, /* remove and clean */
};

struct rights {
	enum right most;
	struct project scope; /* "account/project", "account", or "" for all */
};

/* As it is stored and listed. RIGHT_DELETE is "write", and RIGHT_WRITE is "no-delete". */
const char *right_name(enum right right);

/* A NULL project asks for all of them. */
bool rights_cover(const struct rights *rights, const struct project *project);

/* As the members "access" and "scope". */
void rights_store(json_object *record, const struct rights *rights);
bool rights_load(struct rights *rights, json_object *record);

#endif
