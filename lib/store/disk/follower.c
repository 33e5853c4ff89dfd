#include "store/disk/follower.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>

#include "base/file.h"
#include "base/thread.h"

/* It is woken for no less, and ends its steps on such a boundary. */
#define STEP (2 * MiB)

struct follower {
	int fd, error;
	struct hasher *hasher;
	int64_t done;

	pthread_t thread;
	pthread_mutex_t mutex;
	pthread_cond_t moved;
	_Atomic int64_t goal;
	bool is_final;
};

/* How far to go next; no further than `done` at the end. */
static int64_t
next_stop(struct follower *follower)
{
	pthread_mutex_lock(&follower->mutex);
	while (follower->goal <= follower->done && !follower->is_final)
		pthread_cond_wait(&follower->moved, &follower->mutex);
	pthread_mutex_unlock(&follower->mutex);
	return min64(follower->goal, (follower->done / STEP + 1) * STEP);
}

static void *
follow(void *arg)
{
	struct follower *follower = arg;

	for (int64_t stop; follower->error == 0 && (stop = next_stop(follower)) > follower->done;
	     follower->done = stop) {
		int64_t size = stop - follower->done;

		sync_file_range(follower->fd, follower->done, size, SYNC_FILE_RANGE_WRITE);
		if (!file_pour(follower->fd, follower->done, size, hasher_sink, follower->hasher))
			follower->error = errno;
	}
	return NULL;
}

struct follower *
follower_start(int fd, struct hasher *hasher, int64_t offset)
{
	struct follower *follower = xmalloc(sizeof(*follower));

	*follower = (struct follower){ fd, 0, hasher, offset, .mutex = PTHREAD_MUTEX_INITIALIZER,
		.moved = PTHREAD_COND_INITIALIZER };
	if (thread_start(&follower->thread, follow, follower))
		return follower;
	free(follower);
	return NULL;
}

static void
set_goal(struct follower *follower, int64_t goal, bool is_final)
{
	pthread_mutex_lock(&follower->mutex);
	follower->goal = goal;
	follower->is_final = is_final;
	pthread_cond_signal(&follower->moved);
	pthread_mutex_unlock(&follower->mutex);
}

void
follower_advance(struct follower *follower, int64_t size)
{
	if (size / STEP * STEP > follower->goal)
		set_goal(follower, size / STEP * STEP, false);
}

bool
follower_finish(struct follower *follower, int64_t size)
{
	set_goal(follower, size, true);
	thread_will_wait();
	pthread_join(follower->thread, NULL);

	int error = follower->error;
	free(follower);
	errno = error;
	return error == 0;
}
