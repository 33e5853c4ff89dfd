#include "base/clock.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <time.h>

#include "base/file.h"
#include "base/text.h"

static char boot_id[64];

static int64_t
nanoseconds(clockid_t clock)
{
	struct timespec now;

	clock_gettime(clock, &now);
	return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

int64_t
clock_wall_ns(void)
{
	return nanoseconds(CLOCK_REALTIME);
}

int64_t
clock_wall(void)
{
	return clock_wall_ns() / 1000000;
}

int64_t
clock_steady_us(void)
{
	return nanoseconds(CLOCK_BOOTTIME) / 1000;
}

int64_t
clock_steady(void)
{
	return clock_steady_us() / 1000;
}

int64_t
clock_running(void)
{
	static _Atomic int64_t read_at, elapsed;
	int64_t now = clock_steady(), last = read_at;

	if (now > last && atomic_compare_exchange_strong(&read_at, &last, now))
		elapsed += min64(now - last, CLOCK_GAP);
	return elapsed;
}

struct timespec
clock_monotonic_after(int64_t ms)
{
	int64_t ns = nanoseconds(CLOCK_MONOTONIC) + ms * 1000000;

	return (struct timespec){ ns / 1000000000, ns % 1000000000 };
}

static void
read_boot_id(void)
{
	struct buf text = { 0 };

	if (file_load(&text, AT_FDCWD, "/proc/sys/kernel/random/boot_id", sizeof(boot_id)))
		text_copy(boot_id, sizeof(boot_id), text_trim(text.data));
	buf_free(&text);
}

const char *
clock_boot_id(void)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;

	pthread_once(&once, read_boot_id);
	return boot_id;
}

void
clock_sleep(int64_t ms)
{
	struct timespec left = { .tv_sec = ms / 1000, .tv_nsec = ms % 1000 * 1000000 };

	while (nanosleep(&left, &left) == -1 && errno == EINTR)
		continue;
}
