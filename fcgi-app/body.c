#include "body.h"

#include "budget.h"
#include "reply.h"
#include "spool.h"

/* The rest of the budget is for the copies of the text that parsing and the handler make. */
#define TEXT_COPIES 4
#define COST_MAX (BUDGET - TEXT_COPIES * REQUEST_JSON_MAX)

static enum result
parse(json_object **object, struct spool *text, json_shrink_fn *shrink)
{
	struct json_cost cost = { 0 };

	if (!spool_pour(text, 0, text->size, json_cost_add, &cost))
		return text->result;

	struct json_filter filter = { shrink, .cost_max = COST_MAX };
	enum result result = budget_take(min64(cost.bytes, COST_MAX) + TEXT_COPIES * text->size);
	if (result != R_DONE)
		return result;
	spool_pour(text, 0, text->size, json_filter_add, &filter);
	*object = json_filter_end(&filter);
	return filter.is_too_large ? R_TOO_LARGE : text->result;
}

/* The body is spooled first, so that a client that stalls holds none of the budget. */
json_object *
body_json(struct request *req, json_shrink_fn *shrink)
{
	struct spool text = { 0 };
	json_object *object = NULL;

	enum result result = request_pour(req, REQUEST_JSON_MAX, spool_add, &text);
	if (result == R_DONE)
		result = parse(&object, &text, shrink);
	spool_free(&text);
	if (result != R_DONE) {
		json_object_put(object);
		reply_fault(req, result);
		return NULL;
	}
	if (object == NULL)
		reply_error(req, 400, "The body must be a JSON object, nested less than 16 deep");
	return object;
}
