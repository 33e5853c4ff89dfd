/*
 * A library to preload, which makes chosen system calls fail, wait or kill their process. It also
 * moves the clock and disguises the file system. faults.py steers it through a file that both map.
 */
#undef _FORTIFY_SOURCE
#define _GNU_SOURCE /* NOLINT */

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/uio.h>
#include <sys/vfs.h>
#include <sys/xattr.h>
#include <time.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(name) *)dlsym(RTLD_NEXT, #name))

/* Any other action is the errno to fail with. */
enum { NOTHING = 0, WAIT = -1, KILL = -2 };

static struct control {
	_Atomic int64_t action, hits, max_hits, clock_offset, disk_size, disk_used, disk_type;
	char program[32]; /* how its name starts */
	char calls[128];  /* each with a blank on either side */
	char path[256];   /* any part of it */
} * control;

static bool
is_program(const char *start)
{
	return strncmp(program_invocation_short_name, start, strlen(start)) == 0;
}

/* Where Yama rules, only root could otherwise attach strace. */
static void
allow_tracing(void)
{
	prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
}

__attribute__((constructor)) static void
map_control(void)
{
	const char *path = getenv("FAULT_CONTROL");
	int fd = path != NULL ? open(path, O_RDWR) : -1;

	if (fd == -1)
		return;
	control = mmap(NULL, sizeof(*control), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	if (control == MAP_FAILED)
		abort();
	close(fd);
	pthread_atfork(NULL, NULL, allow_tracing);
}

static bool
is_chosen_path(int fd, const char *name)
{
	char link[32], folder[PATH_MAX] = "", path[2 * PATH_MAX];

	snprintf(link, sizeof(link), "/proc/self/fd/%d", fd);
	if (fd != AT_FDCWD && readlink(link, folder, sizeof(folder) - 1) == -1)
		return false;
	snprintf(path, sizeof(path), "%s/%s", folder, name);
	return strstr(path, control->path) != NULL;
}

/* Carries out the rule if it is for this call. True, with errno set, if the call is to fail. */
static bool
fails(const char *call, int fd, const char *name)
{
	int64_t action = control != NULL ? control->action : NOTHING;

	if (action == NOTHING || !is_program(control->program) ||
	    strstr(control->calls, call) == NULL || !is_chosen_path(fd, name))
		return false;
	if (++control->hits > control->max_hits)
		return false;
	if (action == KILL && atomic_exchange(&control->action, NOTHING) == KILL)
		raise(SIGKILL);
	while (control->action == WAIT)
		usleep(1000);
	if (action > 0)
		errno = (int)action;
	return action > 0;
}

/* Defines `function` as the real one, but for the rule on `call`. */
#define WRAP(type, function, call, fd, name, parameters, ...)                            \
	type function parameters                                                         \
	{                                                                                \
		return fails(" " call " ", fd, name) ? -1 : REAL(function)(__VA_ARGS__); \
	}

/* clang-format off */
WRAP(ssize_t, write, "write", fd, "", (int fd, const void *data, size_t size), fd, data, size)
WRAP(ssize_t, pwrite64, "write", fd, "",
    (int fd, const void *data, size_t size, off64_t at), fd, data, size, at)
WRAP(ssize_t, pwritev, "write", fd, "",
    (int fd, const struct iovec *parts, int count, off_t at), fd, parts, count, at)
WRAP(ssize_t, pread, "read", fd, "", (int fd, void *to, size_t size, off_t at), fd, to, size, at)
WRAP(int, fsync, "sync", fd, "", (int fd), fd)
WRAP(int, fdatasync, "sync", fd, "", (int fd), fd)
WRAP(int, sync_file_range, "sync", fd, "",
    (int fd, off64_t at, off64_t size, unsigned flags), fd, at, size, flags)
WRAP(int, syncfs, "syncfs", fd, "", (int fd), fd)
WRAP(int, renameat, "rename", to_dir, to,
    (int dir, const char *from, int to_dir, const char *to), dir, from, to_dir, to)
WRAP(int, unlinkat, "unlink", dir, name, (int dir, const char *name, int flags), dir, name, flags)
WRAP(int, linkat, "link", dir, from,
    (int dir, const char *from, int to_dir, const char *to, int flags), dir, from, to_dir, to, flags)
WRAP(int, mkdirat, "mkdir", dir, name, (int dir, const char *name, mode_t mode), dir, name, mode)
WRAP(int, faccessat, "access", dir, name,
    (int dir, const char *name, int mode, int flags), dir, name, mode, flags)
WRAP(int, fsetxattr, "xattr", fd, "",
    (int fd, const char *name, const void *value, size_t size, int flags),
    fd, name, value, size, flags)
/* clang-format on */

static int
open_file(int dir, const char *name, int flags, va_list rest)
{
	bool is_creating = (flags & O_CREAT) != 0 || (flags & O_TMPFILE) == O_TMPFILE;
	mode_t mode = is_creating ? va_arg(rest, mode_t) : 0;

	return fails(is_creating ? " create " : " open ", dir, name)
	    ? -1
	    : REAL(openat64)(dir, name, flags, mode);
}

int
openat(int dir, const char *name, int flags, ...)
{
	va_list rest;

	va_start(rest, flags);
	int fd = open_file(dir, name, flags, rest);
	va_end(rest);
	return fd;
}

int
open64(const char *name, int flags, ...)
{
	va_list rest;

	va_start(rest, flags);
	int fd = open_file(AT_FDCWD, name, flags, rest);
	va_end(rest);
	return fd;
}

int
fstatvfs(int fd, struct statvfs *disk)
{
	int result = REAL(fstatvfs)(fd, disk);

	if (control != NULL && control->disk_size > 0) {
		disk->f_frsize = 1;
		disk->f_blocks = (fsblkcnt_t)control->disk_size;
		disk->f_bfree = disk->f_bavail = disk->f_blocks - (fsblkcnt_t)control->disk_used;
	}
	return result;
}

int
fstatfs(int fd, struct statfs *disk)
{
	int result = REAL(fstatfs)(fd, disk);

	if (control != NULL && control->disk_type != 0)
		disk->f_type = control->disk_type;
	return result;
}

/* Only Larder's: requests to S3 are dated by time(), which stays right. */
int
clock_gettime(clockid_t clock, struct timespec *now)
{
	int result = REAL(clock_gettime)(clock, now);

	if (control != NULL && clock == CLOCK_REALTIME && is_program("larder"))
		now->tv_sec += control->clock_offset;
	return result;
}
