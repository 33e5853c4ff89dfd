#include "count.h"

#include <string.h>

#include "base/text.h"
#include "settings/settings.h"

/* Anybody can make up a project of an account that is public as a whole, and miss in it. */
static bool
may_be_made_up(const struct request *req)
{
	const char *name = req->project.name;

	return !req->is_write && settings.public_read != NULL &&
	    settings_list_has(settings.public_read, name, strcspn(name, "/"));
}

/*
 * Only an authorised request may claim a series, so that nobody else can use them up or choose a
 * label. NULL for any other.
 */
static struct series *
series_of(struct request *req, bool is_hit)
{
	if (req->series != NULL || !conn_has_project(req->conn))
		return req->series;
	if (is_hit || !may_be_made_up(req))
		return req->series = series_claim(&req->project, req->protocol->name);
	req->series = series_find(&req->project, req->protocol->name);
	return req->series ?: series_other();
}

static void
add(struct request *req, enum figure figure, int64_t amount)
{
	struct series *series = amount > 0 ? series_of(req, figure == FIGURE_HITS) : NULL;

	if (series != NULL)
		tally_add(&series->figures[figure], amount);
}

void
count_hit(struct request *req, enum tier tier)
{
	metric_add(&req->protocol->metrics->hits[tier], 1);
	add(req, FIGURE_HITS, 1);
}

void
count_miss(struct request *req)
{
	metric_add(&req->protocol->metrics->misses, 1);
	add(req, FIGURE_MISSES, 1);
}

/* REASON_COUNT for a status that is an ordinary answer. */
static enum reason
reason_for(int status)
{
	switch (status) {
	case 401:
		return REASON_NO_TOKEN;
	case 402:
	case 403:
		return REASON_FORBIDDEN;
	case 404:
	case 405:
		return REASON_NO_ROUTE;
	case 409:
	case 416:
		return REASON_COUNT;
	case 413:
		return REASON_TOO_LARGE;
	case 429:
		return REASON_TOO_MANY;
	case 503:
		return REASON_UNAVAILABLE;
	case 507:
		return REASON_NO_ROOM;
	default:
		return status >= 500 ? REASON_FAULT : status >= 400 ? REASON_INVALID : REASON_COUNT;
	}
}

/* A browser asks for /status without the token first, and that is nothing to tell the operator. */
static void
count_refusal(struct request *req, enum reason reason)
{
	if (reason == REASON_COUNT || text_equal(req->protocol->name, "operator"))
		return;

	struct series *series =
	    series_of(req, false) ?: series_find(&req->project, req->protocol->name);
	enum figure figure = reason >= REASON_FIRST_FAILURE ? FIGURE_FAILED : FIGURE_REFUSED;

	tally_add(&metrics->unserved[reason], 1);
	if (series != NULL)
		tally_add(&series->figures[figure], 1);
}

void
count_reply(struct request *req)
{
	int64_t us = clock_steady_us() - req->began_us;
	size_t bucket = metrics_bucket_of(us);
	struct protocol_metrics *protocol = req->protocol->metrics;

	metric_add(&protocol->statuses[req->status], 1);
	metric_add(&protocol->durations[bucket], 1);
	metric_add(&protocol->duration_us, us);
	if (conn_has_project(req->conn))
		tally_add(&(req->is_write ? metrics->write_times : metrics->read_times)[bucket], 1);

	/* A plain 404 is a miss. */
	if (req->true_status != 0 || req->status != 404)
		count_refusal(req, reason_for(req->true_status ?: req->status));
}

void
count_sent(struct request *req, int64_t size)
{
	metric_add(&req->protocol->metrics->bytes_sent, size);
	add(req, FIGURE_SENT, size);
	add(req, FIGURE_RECEIVED, req->received - req->received_counted);
	req->received_counted = req->received;
}
