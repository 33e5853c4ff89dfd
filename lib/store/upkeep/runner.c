#include "store/upkeep/runner.h"

#include <inttypes.h>
#include <stdatomic.h>
#include <stddef.h>
#include <stdlib.h>

#include "base/file.h"
#include "base/text.h"
#include "base/thread.h"
#include "log.h"
#include "node.h"
#include "settings/settings.h"
#include "store/upkeep/queues.h"

#define QUICK_TRIES 3
#define LOOK_AGAIN 100

/* For how long a task that has ended waits for others to share its commit. */
#define GROUP_TIME 4

enum state { FREE, WAITING, CALLING, ON_THREAD, ENDED };

struct slot {
	struct task task;
	enum state state;
	struct run *run;
	struct queue *queue;
	int tries;
	int64_t due_at; /* of its next try, or of its commit */
	pthread_t thread;
	atomic_bool has_returned;
};

struct run {
	const struct transfer_kind *kind;
	progress_fn *go_on;
	struct queues *queues;
	struct http_loop *loop;
	struct slot *slots;
	int64_t *busy; /* by slot, the id of its key: no key is in two */
	size_t size, used;
	int64_t refreshed_at, done, failed, bytes;
};

/* They outlast a run, so that a pause does. Each direction has one thread. */
static struct queues all_queues[DOWNLOAD + 1];

enum result
task_call(struct task *task, step_fn *next)
{
	task->next = next;
	return R_DONE;
}

enum result
task_thread(struct task *task, step_fn *next)
{
	if (task->has_thread)
		return next(task);
	task->wants_thread = true;
	return task_call(task, next);
}

static void
clear(struct task *task)
{
	http_free(&task->call);
	buf_free(&task->body);
	file_close(task->fd);
	lock_release(task->lock);
	if (task->writer != NULL)
		writer_free(task->writer);
	free(task->writer);
	*task = (struct task){ task->transfer, .fd = -1, .lock = -1 };
}

static void
take_step(struct task *task)
{
	step_fn *step = task->next;

	task->next = NULL;
	task->result = step(task);
}

static void *
work_alone(void *arg)
{
	struct slot *slot = arg;
	struct task *task = &slot->task;

	log_context("job", slot->run->kind->direction == UPLOAD ? "upload" : "hydrate");
	for (take_step(task); task->next != NULL; take_step(task))
		http_run(&task->call, 1);
	slot->has_returned = true;
	http_loop_wake(slot->run->loop);
	return NULL;
}

static void
end_try(struct slot *slot)
{
	if (slot->task.result == R_BUSY && slot->tries < QUICK_TRIES && slot->run->go_on(0, 0)) {
		clear(&slot->task);
		slot->state = WAITING;
		slot->due_at = clock_steady() + remote_delay(slot->tries + 1);
	} else {
		slot->state = ENDED;
		slot->due_at = clock_steady() + GROUP_TIME;
	}
}

static void
advance(struct slot *slot)
{
	struct task *task = &slot->task;

	take_step(task);
	if (task->next == NULL) {
		end_try(slot);
	} else if (!task->wants_thread) {
		slot->state = CALLING;
		slot->queue->calls++;
		http_loop_add(slot->run->loop, &task->call);
	} else {
		task->has_thread = true;
		slot->has_returned = false;
		if (thread_start(&slot->thread, work_alone, slot)) {
			slot->state = ON_THREAD;
			slot->queue->threads++;
			slot->run->queues->threads++;
		} else {
			task->result = R_BUSY;
			end_try(slot);
		}
	}
}

static void
begin_try(struct slot *slot)
{
	slot->tries++;
	slot->task.next = slot->run->kind->begin;
	advance(slot);
}

static void
take_reply(struct http_call *call)
{
	struct slot *slot = (struct slot *)((char *)call - offsetof(struct slot, task.call));

	slot->queue->calls--;
	if (call->status == 429 || call->status == 503)
		queue_note_throttled(slot->queue);
	advance(slot);
}

/* Starts a transfer in a free slot. False if there is none to start. */
static bool
claim(struct run *run, size_t at)
{
	struct slot *slot = &run->slots[at];

	for (struct queue *queue; (queue = queues_choose(run->queues)) != NULL;
	     queue->has_work = false) {
		*slot = (struct slot){ { .fd = -1, .lock = -1 }, .run = run, .queue = queue };

		enum result result = transfers_next(&slot->task.transfer, run->kind->direction,
		    &queue->project, run->busy, run->size);
		if (result == R_DONE) {
			run->busy[at] = slot->task.transfer.key.id;
			run->used++;
			queue->tasks++;
			begin_try(slot);
			return true;
		}
		run->failed += result != R_MISSING;
	}
	return false;
}

static void
fill(struct run *run)
{
	if (run->used == 0 || clock_steady() - run->refreshed_at >= LOOK_AGAIN) {
		run->refreshed_at = clock_steady();
		run->failed += queues_refresh(run->queues, run->kind->direction) != R_DONE;
	}
	for (size_t at = 0; at < run->size; at++)
		if (run->slots[at].state == FREE && !claim(run, at))
			break;
}

static void
postpone_failed(struct task **tasks, size_t count)
{
	struct db *db = NULL;

	for (size_t i = 0; i < count; i++) {
		if (tasks[i]->result == R_DONE)
			continue;
		if (db == NULL)
			db = db_write(DB_METADATA, DB_LAZY);
		transfers_postpone(db, &tasks[i]->transfer);
	}

	/* They are still due, and would be taken again at once. */
	if (db != NULL && db_end(db) != R_DONE)
		for (size_t i = 0; i < count; i++)
			queue_pause(((struct slot *)tasks[i])->queue);
}

static void
commit(struct run *run)
{
	struct task **tasks = xmalloc(run->size * sizeof(struct task *));
	size_t count = 0;

	for (size_t at = 0; at < run->size; at++)
		if (run->slots[at].state == ENDED)
			tasks[count++] = &run->slots[at].task;
	run->kind->commit(tasks, count);
	for (size_t i = 0; i < count; i++)
		queue_note_result(((struct slot *)tasks[i])->queue, tasks[i]->result);
	if (run->go_on(0, 0))
		postpone_failed(tasks, count);

	for (size_t i = 0; i < count; i++) {
		struct slot *slot = (struct slot *)tasks[i];

		if (slot->task.result == R_DONE) {
			run->done++;
			run->bytes += slot->task.bytes;
			run->go_on(1, slot->task.bytes);
		} else {
			run->failed++;
		}
		clear(&slot->task);
		slot->state = FREE;
		slot->queue->tasks--;
		run->busy[slot - run->slots] = 0;
		run->used--;
	}
	free(tasks);
}

/* Does what is due, and returns how long it is until more may be. */
static int64_t
tend(struct run *run)
{
	int64_t now = clock_steady(), wake_at = now + LOOK_AGAIN, commit_at = INT64_MAX;
	size_t ended = 0;

	for (struct slot *slot = run->slots; slot < run->slots + run->size; slot++) {
		if (slot->state == ON_THREAD && slot->has_returned) {
			pthread_join(slot->thread, NULL);
			slot->queue->threads--;
			run->queues->threads--;
			end_try(slot);
		}
		if (slot->state == WAITING && slot->queue->calls < slot->queue->width &&
		    now >= slot->due_at)
			begin_try(slot);
		if (slot->state == WAITING && now < slot->due_at)
			wake_at = min64(wake_at, slot->due_at);
		if (slot->state == ENDED) {
			commit_at = min64(commit_at, slot->due_at);
			ended++;
		}
	}
	if (ended == 0 || (ended < run->used && now < commit_at))
		return min64(wake_at, commit_at) - now;
	commit(run);
	return 0;
}

static void
work(struct run *run)
{
	for (;;) {
		if (run->go_on(0, 0))
			fill(run);
		if (run->used == 0)
			return;
		for (struct http_call *call = http_loop_wait(run->loop, tend(run)); call != NULL;
		     call = http_loop_next(run->loop))
			take_reply(call);
	}
}

bool
runner_has_work(enum direction direction)
{
	struct queues *queues = &all_queues[direction];
	struct transfer transfer;

	queues_refresh(queues, direction);
	for (struct queue *queue; (queue = queues_choose(queues)) != NULL; queue->has_work = false)
		if (transfers_next(&transfer, direction, &queue->project, NULL, 0) == R_DONE)
			return true;
	return false;
}

enum result
runner_run(const struct transfer_kind *kind, bool is_once, progress_fn *go_on)
{
	struct run run = { kind, go_on, &all_queues[kind->direction],
		.size = (size_t)settings.s3_concurrency };
	enum result result = transfers_make_due(kind->direction, is_once);

	if (result != R_DONE)
		return result;
	if (!runner_has_work(kind->direction))
		return queues_have_work(run.queues) ? R_FAILED : R_DONE;

	run.slots = xcalloc(run.size, sizeof(*run.slots));
	run.busy = xcalloc(run.size, sizeof(*run.busy));
	run.loop = http_loop_open(run.size);
	work(&run);
	http_loop_close(run.loop);
	free(run.busy);
	free(run.slots);

	log_at(run.failed > 0 ? LOG_LEVEL_WARNING : LOG_LEVEL_INFO,
	    "%" PRId64 " transfers done (%s), %" PRId64 " failed", run.done,
	    phrase_size(run.bytes).text, run.failed);
	if (!go_on(0, 0))
		return R_CUT;
	return run.failed > 0 || queues_have_work(run.queues) ? R_FAILED : R_DONE;
}
