#include "node.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/digest.h"
#include "base/file.h"
#include "base/text.h"
#include "base/thread.h"
#include "log.h"
#include "settings/settings.h"

struct note_path {
	char text[64];
};

static int data_dir = -1;

void
node_open(void)
{
	if (data_dir != -1)
		return;
	if (dir_make(AT_FDCWD, settings.data_dir, 0700) == -1 ||
	    (data_dir = open(settings.data_dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC)) == -1 ||
	    dir_make(data_dir, "run", 0700) == -1)
		log_fatal("cannot use DATA_DIR %s: %s", settings.data_dir, strerror(errno));
}

int
node_dir(void)
{
	return data_dir;
}

/* Each name stands for one byte, far beyond the end, of a single empty file. */
static struct flock
range_of(const char *name, short type)
{
	return (struct flock){ .l_type = type, .l_start = digest_id(name) >> 1, .l_len = 1 };
}

int
lock_take(const char *name, enum lock_mode mode)
{
	struct flock range = range_of(name, mode == LOCK_SHARED ? F_RDLCK : F_WRLCK);
	int fd = openat(data_dir, "run/locks", O_RDWR | O_CREAT | O_CLOEXEC, 0600);

	if (fd == -1) {
		log_error("cannot open %s/run/locks: %s", settings.data_dir, strerror(errno));
		return -1;
	}
	if (fcntl(fd, F_OFD_SETLK, &range) == 0)
		return fd;
	if (mode != LOCK_IF_FREE) {
		thread_will_wait();
		if (TEMP_FAILURE_RETRY(fcntl(fd, F_OFD_SETLKW, &range)) == 0)
			return fd;
		log_error("cannot take the lock \"%s\": %s", name, strerror(errno));
	}
	file_close(fd);
	return -1;
}

void
lock_release(int lock)
{
	file_close(lock);
}

bool
lock_is_held(const char *name)
{
	struct flock range = range_of(name, F_WRLCK);
	int fd = openat(data_dir, "run/locks", O_RDONLY | O_CLOEXEC);
	bool is_held = fd != -1 && fcntl(fd, F_OFD_GETLK, &range) == 0 && range.l_type != F_UNLCK;

	file_close(fd);
	return is_held;
}

static struct note_path
path_of_note(const char *name)
{
	struct note_path path;

	text_format(path.text, sizeof(path.text), "run/%s.note", name);
	return path;
}

void
note_write(const char *name, const char *text)
{
	struct note_path path = path_of_note(name), draft = path_of_note("new");
	int lock = lock_take("notes", LOCK_EXCLUSIVE);
	int fd = openat(data_dir, draft.text, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);

	if (fd == -1 || !file_write(fd, text, strlen(text)) ||
	    renameat(data_dir, draft.text, data_dir, path.text) == -1)
		note_remove(name);
	file_close(fd);
	lock_release(lock);
}

int64_t
note_read(const char *name, struct buf *text)
{
	struct note_path path = path_of_note(name);
	struct stat file;

	if (fstatat(data_dir, path.text, &file, 0) == -1 ||
	    (text != NULL && !file_load(text, data_dir, path.text, MiB)))
		return 0;
	return file_mtime_ns(&file) / 1000000;
}

void
note_remove(const char *name)
{
	unlinkat(data_dir, path_of_note(name).text, 0);
}

void *
region_map(const char *name, size_t size, int version, void (*reset)(void *region))
{
	char path[128];
	void *region = MAP_FAILED;
	int lock = lock_take("regions", LOCK_EXCLUSIVE);

	text_format(path, sizeof(path), "run/%s.%d.%zu", name, version, size);
	int fd = lock != -1 ? openat(data_dir, path, O_RDWR | O_CREAT | O_CLOEXEC, 0600) : -1;

	/* With its blocks allocated now, a full disk cannot lock a later store into SIGBUS. */
	if (fd != -1 && (errno = posix_fallocate(fd, 0, (off_t)size)) == 0)
		region = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	if (region == MAP_FAILED)
		log_fatal("cannot map %s/%s: %s", settings.data_dir, path, strerror(errno));

	/* The mapping keeps the file open, and with it the shared lock that marks it in use. */
	if (flock(fd, LOCK_EX | LOCK_NB) == 0 && reset != NULL) {
		reset(region);
		madvise(region, size, MADV_DONTNEED); /* much of it may never be used again */
	}
	flock(fd, LOCK_SH);
	close(fd);
	lock_release(lock);
	return region;
}

void
region_mutex_init(pthread_mutex_t *mutex)
{
	pthread_mutexattr_t attributes;

	pthread_mutexattr_init(&attributes);
	pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
	pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
	pthread_mutex_init(mutex, &attributes);
	pthread_mutexattr_destroy(&attributes);
}

static bool
is_locked(pthread_mutex_t *mutex, int error)
{
	if (error == EOWNERDEAD)
		error = pthread_mutex_consistent(mutex);
	if (error != 0 && error != ETIMEDOUT)
		log_fatal("cannot lock shared memory: %s", strerror(error));
	return error == 0;
}

void
region_lock(pthread_mutex_t *mutex)
{
	is_locked(mutex, pthread_mutex_lock(mutex));
}

bool
region_lock_within(pthread_mutex_t *mutex, int64_t ms)
{
	int64_t deadline = clock_running() + ms;

	/* When the pool is stopped, the holder stands still too. */
	do {
		struct timespec until = clock_monotonic_after(min64(ms, CLOCK_GAP / 2));

		if (is_locked(mutex, pthread_mutex_clocklock(mutex, CLOCK_MONOTONIC, &until)))
			return true;
	} while ((ms = deadline - clock_running()) > 0);
	return false;
}

void
region_unlock(pthread_mutex_t *mutex)
{
	pthread_mutex_unlock(mutex);
}
