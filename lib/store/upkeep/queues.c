#include "store/upkeep/queues.h"

#include <stdlib.h>
#include <string.h>

#include "settings/settings.h"

/* One project leaves this share of S3_CONCURRENCY to the others. */
#define SPARE_SHARE 8

/* A project that has no thread may always have one. */
#define QUEUE_THREADS_MAX 8
#define THREADS_MAX 16

/* Failures in a row that pause a queue. One that cost retries or a time-out counts for more. */
#define FAILURES_MAX 64
#define FAULT_WEIGHT 4
#define PAUSE_AFTER_REFUSALS SECONDS
#define PAUSE_AFTER_FAULTS (8 * SECONDS)

/* The calls that were under way together are throttled together. */
#define NARROW_EVERY 100

static size_t
full_width(void)
{
	return (size_t)(settings.s3_concurrency - settings.s3_concurrency / SPARE_SHARE);
}

/* Passes the queues before `name`, which have nothing due, and frees those that are idle. */
static struct queue **
pass_before(struct queue **link, const char *name)
{
	for (struct queue *queue;
	     (queue = *link) != NULL && (name == NULL || strcmp(queue->project.name, name) < 0);) {
		queue->has_work = false;
		if (queue->tasks > 0 || clock_steady() < queue->paused_until) {
			link = &queue->next;
		} else {
			*link = queue->next;
			free(queue);
		}
	}
	return link;
}

enum result
queues_refresh(struct queues *queues, enum direction direction)
{
	struct db *db = db_read(DB_METADATA);
	struct queue **link = &queues->first;

	for (struct project project = { "" }; transfers_next_project(db, direction, &project);) {
		link = pass_before(link, project.name);
		if (*link == NULL || strcmp((*link)->project.name, project.name) != 0) {
			struct queue *queue = xmalloc(sizeof(*queue));

			*queue = (struct queue){ *link, project, .width = full_width() };
			*link = queue;
		}
		(*link)->has_work = true;
		link = &(*link)->next;
	}
	pass_before(link, NULL);
	return db_end(db);
}

struct queue *
queues_choose(struct queues *queues)
{
	struct queue *best = NULL;
	int64_t now = clock_steady();

	for (struct queue *queue = queues->first; queue != NULL; queue = queue->next) {
		if (!queue->has_work || queue->tasks >= queue->width || now < queue->paused_until ||
		    queue->threads >= (queues->threads < THREADS_MAX ? QUEUE_THREADS_MAX : 1))
			continue;
		if (best == NULL || queue->tasks < best->tasks ||
		    (queue->tasks == best->tasks && queue->turn < best->turn))
			best = queue;
	}
	if (best != NULL)
		best->turn = ++queues->turns;
	return best;
}

bool
queues_have_work(const struct queues *queues)
{
	const struct queue *queue = queues->first;

	while (queue != NULL && !queue->has_work)
		queue = queue->next;
	return queue != NULL;
}

void
queue_note_throttled(struct queue *queue)
{
	if (clock_steady() - queue->narrowed_at < NARROW_EVERY)
		return;
	queue->narrowed_at = clock_steady();
	queue->width = (queue->width + 1) / 2;
	queue->successes = 0;
}

void
queue_note_result(struct queue *queue, enum result result)
{
	if (result != R_DONE) {
		queue->failures += result == R_FAILED ? 1 : FAULT_WEIGHT;
		if (queue->failures >= FAILURES_MAX)
			queue->paused_until = clock_steady() +
			    (result == R_FAILED ? PAUSE_AFTER_REFUSALS : PAUSE_AFTER_FAULTS);
		return;
	}
	queue->failures = queue->paused_until = 0;
	if (++queue->successes >= queue->width && queue->width < full_width()) {
		queue->width++;
		queue->successes = 0;
	}
}

void
queue_pause(struct queue *queue)
{
	queue->paused_until = clock_steady() + PAUSE_AFTER_FAULTS;
}
