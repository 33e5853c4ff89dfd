/* JSON request bodies, in bounded memory. */
#ifndef LARDER_BODY_H
#define LARDER_BODY_H

#include "request.h"

/*
 * The body as a JSON object, for json_object_put to free. On NULL, the request has been refused.
 * `shrink` may be NULL; see struct json_filter. The object's memory is taken from the budget.
 */
json_object *body_json(struct request *req, json_shrink_fn *shrink);

#endif
