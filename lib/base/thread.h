/* Starting threads, announcing waits, and doing the work of many threads in one go. */
#ifndef LARDER_THREAD_H
#define LARDER_THREAD_H

#include "base/base.h"

#include <pthread.h>
#include <semaphore.h>

/* Starts a thread with a small stack. It is detached if `thread` is NULL. */
bool thread_start(pthread_t *thread, void *(*run)(void *), void *arg);

/*
 * Code that is about to wait for a lock, a sync or the network says so first. A program that
 * serves many requests on few threads sets a hook, and brings in another thread.
 */
void thread_will_wait(void);
void thread_set_wait_hook(void (*hook)(void));

/* Waits on a condition for at most `ms`. */
void thread_wait(pthread_cond_t *condition, pthread_mutex_t *mutex, int64_t ms);

/*
 * Group commit. A thread that joins an idle group runs `commit` at once. Those that arrive
 * meanwhile queue up, and the first of them then runs it for them all. The member is the first
 * field of the caller's own struct.
 */
struct group_member {
	struct group_member *next;
	sem_t wake;
	bool done;
};

struct group {
	struct group_member *(*commit)(struct group *group); /* returns what it collected */
	pthread_mutex_t mutex;
	struct group_member *first, *last;
	bool busy;
};

/* Returns when `commit` has run with `member` in its list. */
void group_join(struct group *group, struct group_member *member);

/* For `commit`, once, when it has done its waiting: takes the list of those that have joined. */
struct group_member *group_collect(struct group *group);

#endif
