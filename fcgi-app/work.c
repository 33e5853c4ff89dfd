#include "work.h"

#include "base/clock.h"
#include "base/thread.h"

#define SLOTS_FROM_MEMORY 2
#define SLOTS_FROM_DISK 4
#define WAIT_MAX SECONDS

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t slot_free = PTHREAD_COND_INITIALIZER;
static _Atomic int slots = SLOTS_FROM_MEMORY;
static int taken;
static _Thread_local bool has_slot;

void
work_set_slots(bool reads_from_disk)
{
	slots = reads_from_disk ? SLOTS_FROM_DISK : SLOTS_FROM_MEMORY;
}

void
work_take_slot(void)
{
	int64_t deadline = clock_steady() + WAIT_MAX;

	if (has_slot)
		return;
	pthread_mutex_lock(&mutex);
	while (taken >= slots && clock_steady() < deadline)
		thread_wait(&slot_free, &mutex, deadline - clock_steady());
	has_slot = taken < slots;
	taken += has_slot;
	if (taken < slots)
		pthread_cond_signal(&slot_free);
	pthread_mutex_unlock(&mutex);
}

void
work_leave_slot(void)
{
	if (!has_slot)
		return;
	has_slot = false;
	pthread_mutex_lock(&mutex);
	taken--;
	pthread_cond_signal(&slot_free);
	pthread_mutex_unlock(&mutex);
}
