/*
 * Whose transfer is next. Each project with work that is due has a queue, and the queues take
 * turns. A queue narrows while S3 throttles it and pauses while it keeps failing, and the others go
 * on.
 */
#ifndef LARDER_QUEUES_H
#define LARDER_QUEUES_H

#include "store/index/transfers.h"

struct queue {
	struct queue *next; /* by name */
	struct project project;
	bool has_work;
	size_t tasks, calls, threads; /* the runner keeps these */
	size_t width, successes;
	int64_t failures, paused_until, narrowed_at, turn;
};

struct queues {
	struct queue *first;
	size_t threads;
	int64_t turns;
};

/* Brings the queues up to date with the queue. */
enum result queues_refresh(struct queues *queues, enum direction direction);

/* The queue that may start a transfer now, or NULL. */
struct queue *queues_choose(struct queues *queues);
bool queues_have_work(const struct queues *queues);

void queue_note_throttled(struct queue *queue);
void queue_note_result(struct queue *queue, enum result result);
void queue_pause(struct queue *queue);

#endif
