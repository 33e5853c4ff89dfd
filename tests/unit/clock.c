/* Time for which a process is stopped does not count against its time-outs. */
#include "unit.h"

#include <signal.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "node.h"

static pthread_mutex_t *
new_locked_mutex(void)
{
	pthread_mutex_t *mutex = mmap(NULL, sizeof(pthread_mutex_t), PROT_READ | PROT_WRITE,
	    MAP_SHARED | MAP_ANONYMOUS, -1, 0);

	region_mutex_init(mutex);
	region_lock(mutex);
	return mutex;
}

static void
test_a_stop_does_not_use_up_the_wait_for_a_lock(void **state)
{
	pthread_mutex_t *mutex = new_locked_mutex();
	pid_t waiter = fork();
	int status;

	if (waiter == 0)
		_exit(region_lock_within(mutex, 3 * SECONDS) ? 0 : 1);
	clock_sleep(100);
	kill(waiter, SIGSTOP);
	clock_sleep(3 * SECONDS);
	kill(waiter, SIGCONT);
	clock_sleep(100);
	region_unlock(mutex);
	assert_int_equal(waitpid(waiter, &status, 0), waiter);
	assert_int_equal(status, 0);
}

static void
test_a_wait_that_is_not_stopped_ends(void **state)
{
	int64_t began = clock_steady();

	assert_false(region_lock_within(new_locked_mutex(), CLOCK_GAP + 100));
	assert_true(clock_steady() - began >= CLOCK_GAP);
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_a_stop_does_not_use_up_the_wait_for_a_lock),
		cmocka_unit_test(test_a_wait_that_is_not_stopped_ends),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
