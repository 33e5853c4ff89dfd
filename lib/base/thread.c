#include "base/thread.h"

#include <string.h>
#include <time.h>

#include "base/clock.h"
#include "log.h"

#define STACK_SIZE (512 * KiB)

static void (*wait_hook)(void);

bool
thread_start(pthread_t *thread, void *(*run)(void *), void *arg)
{
	pthread_attr_t attributes;
	pthread_t detached;

	pthread_attr_init(&attributes);
	pthread_attr_setstacksize(&attributes, STACK_SIZE);
	if (thread == NULL)
		pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);

	int error = pthread_create(thread != NULL ? thread : &detached, &attributes, run, arg);
	pthread_attr_destroy(&attributes);
	if (error != 0)
		log_error("cannot start a thread: %s", strerror(error));
	return error == 0;
}

void
thread_set_wait_hook(void (*hook)(void))
{
	wait_hook = hook;
}

void
thread_will_wait(void)
{
	if (wait_hook != NULL)
		wait_hook();
}

void
thread_wait(pthread_cond_t *condition, pthread_mutex_t *mutex, int64_t ms)
{
	struct timespec until = clock_monotonic_after(ms);

	pthread_cond_clockwait(condition, mutex, CLOCK_MONOTONIC, &until);
}

struct group_member *
group_collect(struct group *group)
{
	pthread_mutex_lock(&group->mutex);
	struct group_member *members = group->first;
	group->first = group->last = NULL;
	pthread_mutex_unlock(&group->mutex);
	return members;
}

static void
lead(struct group *group, struct group_member *self)
{
	struct group_member *members = group->commit(group);

	pthread_mutex_lock(&group->mutex);
	group->busy = group->first != NULL;
	if (group->busy)
		sem_post(&group->first->wake);
	pthread_mutex_unlock(&group->mutex);

	/* A member lives on its thread's stack, and is gone once that thread wakes. */
	for (struct group_member *member = members, *next; member != NULL; member = next) {
		next = member->next;
		member->done = true;
		if (member != self)
			sem_post(&member->wake);
	}
}

void
group_join(struct group *group, struct group_member *member)
{
	*member = (struct group_member){ 0 };
	sem_init(&member->wake, 0, 0);
	thread_will_wait();

	pthread_mutex_lock(&group->mutex);
	*(group->last != NULL ? &group->last->next : &group->first) = member;
	group->last = member;
	bool follow = group->busy;
	group->busy = true;
	pthread_mutex_unlock(&group->mutex);

	while (follow && sem_wait(&member->wake) == -1)
		continue;
	if (!member->done)
		lead(group, member);
	sem_destroy(&member->wake);
}
