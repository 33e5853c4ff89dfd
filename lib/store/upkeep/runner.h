/*
 * Working off one direction of the queue, S3_CONCURRENCY transfers at a time, on one thread.
 *
 * A task is a chain of steps. A step does not wait: it ends the task by returning its result, or
 * returns task_call or task_thread to name the next. Tasks that have ended are committed in groups.
 */
#ifndef LARDER_RUNNER_H
#define LARDER_RUNNER_H

#include "store/bucket/remote.h"
#include "store/index/transfers.h"
#include "store/objects/writer.h"

struct task;
typedef enum result step_fn(struct task *task);

/* All but `transfer` starts zeroed at each try, and the runner frees what it holds. */
struct task {
	struct transfer transfer;
	enum result result;
	int64_t bytes; /* that it has moved */

	struct index_entry known;
	struct seal seal;
	struct remote_object object;
	struct http_call call;
	struct buf body;
	int fd, lock; /* -1 for none */
	struct writer *writer;
	bool is_in_s3;
	int mismatches;

	step_fn *next;
	bool has_thread, wants_thread;
};

/* Runs the prepared `call`, and then `next`. */
enum result task_call(struct task *task, step_fn *next);

/* Runs `next`, and all later steps, on a thread that may wait. */
enum result task_thread(struct task *task, step_fn *next);

struct transfer_kind {
	enum direction direction;
	step_fn *begin;

	/* Takes tasks off the queue. Those that it leaves with another result than R_DONE stay. */
	void (*commit)(struct task **tasks, size_t count);
};

/*
 * Runs until nothing is due but in projects that keep failing. A transfer that fails is postponed,
 * never dropped.
 */
enum result runner_run(const struct transfer_kind *kind, bool is_once, progress_fn *go_on);

bool runner_has_work(enum direction direction);

#endif
