#include "base/file.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/text.h"

bool
file_write(int fd, const void *data, size_t size)
{
	for (size_t done = 0; done < size;) {
		ssize_t count = write(fd, (const char *)data + done, size - done);

		if (count >= 0)
			done += (size_t)count;
		else if (errno != EINTR)
			return false;
	}
	return true;
}

bool
file_read(int fd, void *to, size_t size, int64_t offset)
{
	for (size_t done = 0; done < size;) {
		ssize_t count = pread(fd, (char *)to + done, size - done, offset + (int64_t)done);

		if (count == 0)
			errno = ENODATA;
		if (count > 0)
			done += (size_t)count;
		else if (errno != EINTR)
			return false;
	}
	return true;
}

bool
file_pour(int fd, int64_t offset, int64_t size, sink_fn *sink, void *arg)
{
	char chunk[FILE_CHUNK];

	for (int64_t done = 0; done < size; done += FILE_CHUNK) {
		size_t count = (size_t)min64(size - done, FILE_CHUNK);

		if (!file_read(fd, chunk, count, offset + done))
			return false;
		if (!sink(arg, chunk, count)) {
			errno = ECANCELED;
			return false;
		}
	}
	return true;
}

bool
file_load(struct buf *to, int dir, const char *path, size_t limit)
{
	char chunk[4096];
	size_t end = to->size + limit;
	ssize_t count;
	int fd = openat(dir, path, O_RDONLY | O_CLOEXEC);

	if (fd == -1)
		return false;
	buf_puts(to, "");
	while ((count = read(fd, chunk, sizeof(chunk))) > 0) {
		if (to->size + (size_t)count > end) {
			errno = EFBIG;
			break;
		}
		buf_add(to, chunk, (size_t)count);
	}
	file_close(fd);
	return count == 0;
}

bool
file_sync(int dir, const char *path)
{
	int fd = openat(dir, path, O_RDONLY | O_CLOEXEC);
	bool synced = fd != -1 && fsync(fd) == 0;

	file_close(fd);
	return synced;
}

bool
file_replace(int dir, const char *folder, const char *name, const char *text)
{
	int at = dir_make(dir, folder, 0750) != -1
	    ? openat(dir, folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC)
	    : -1;
	int fd = at != -1 ? openat(at, ".new", O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0640) : -1;
	bool is_done = fd != -1 && file_write(fd, text, strlen(text)) && fsync(fd) == 0 &&
	    renameat(at, ".new", at, name) == 0 && fsync(at) == 0 && file_sync(at, "..");

	file_close(fd);
	file_close(at);
	return is_done;
}

bool
file_set_mtime(int fd, int64_t ns)
{
	const struct timespec times[] = { { .tv_nsec = UTIME_OMIT },
		{ ns / 1000000000, ns % 1000000000 } };

	return futimens(fd, times) == 0;
}

void
file_close(int fd)
{
	int saved = errno;

	if (fd != -1)
		close(fd);
	errno = saved;
}

int
dir_make(int dir, const char *path, mode_t mode)
{
	if (mkdirat(dir, path, mode) == 0)
		return 1;
	if (errno == EEXIST)
		return 0;

	const char *slash = strrchr(path, '/');
	if (errno != ENOENT || slash == NULL || slash == path)
		return -1;

	char *parent = xcheck(strndup(path, (size_t)(slash - path)));
	int made = dir_make(dir, parent, mode);
	free(parent);
	if (made == -1)
		return -1;
	if (mkdirat(dir, path, mode) == 0)
		return made + 1;
	return errno == EEXIST ? made : -1;
}

bool
dir_remove(int dir, const char *path)
{
	struct dir_listing listing;
	bool emptied = true;

	if (unlinkat(dir, path, 0) == 0 || errno == ENOENT)
		return true;
	if (errno != EISDIR)
		return false;
	if (!dir_open(&listing, dir, path))
		return errno == ENOENT;
	for (size_t i = 0; i < listing.count; i++)
		emptied &= dir_remove(listing.fd, listing.names[i]);
	dir_close(&listing);
	return emptied && (unlinkat(dir, path, AT_REMOVEDIR) == 0 || errno == ENOENT);
}

static int
compare_names(const void *a, const void *b)
{
	return strcmp(*(char *const *)a, *(char *const *)b);
}

bool
dir_open(struct dir_listing *listing, int dir, const char *path)
{
	int fd = openat(dir, path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
	int copy = fd != -1 ? fcntl(fd, F_DUPFD_CLOEXEC, 0) : -1;
	DIR *stream = copy != -1 ? fdopendir(copy) : NULL;
	size_t room = 0;

	*listing = (struct dir_listing){ .fd = fd };
	if (stream == NULL) {
		file_close(copy);
		dir_close(listing);
		return false;
	}
	for (struct dirent *entry; errno = 0, (entry = readdir(stream)) != NULL;) {
		if (text_equal(entry->d_name, ".") || text_equal(entry->d_name, ".."))
			continue;
		if (listing->count == room) {
			room = 2 * room + 16;
			listing->names = xrealloc(listing->names, room * sizeof(char *));
		}
		listing->names[listing->count++] = xstrdup(entry->d_name);
	}

	int error = errno;
	closedir(stream);
	if (error != 0)
		dir_close(listing);
	else if (listing->count > 1)
		qsort(listing->names, listing->count, sizeof(char *), compare_names);
	errno = error;
	return error == 0;
}

void
dir_close(struct dir_listing *listing)
{
	for (size_t i = 0; i < listing->count; i++)
		free(listing->names[i]);
	free(listing->names);
	file_close(listing->fd);
	*listing = (struct dir_listing){ .fd = -1 };
}
