/* Whole reads and writes, and folders. A function that returns false leaves the cause in errno. */
#ifndef LARDER_FILE_H
#define LARDER_FILE_H

#include "base/buf.h"

#include <sys/stat.h>

#define FILE_CHUNK (64 * KiB)

bool file_write(int fd, const void *data, size_t size);

/* A file that ends early is ENODATA. */
bool file_read(int fd, void *to, size_t size, int64_t offset);

/* Feeds a range of the file to a sink. A sink that stops is ECANCELED. */
bool file_pour(int fd, int64_t offset, int64_t size, sink_fn *sink, void *arg);

/* Appends a whole file; one larger than `limit` is EFBIG. */
bool file_load(struct buf *to, int dir, const char *path, size_t limit);

/* Durably and at once, by way of the name .new in the folder, which is made as needed. */
bool file_replace(int dir, const char *folder, const char *name, const char *text);

/* Syncs a file or a folder by name. */
bool file_sync(int dir, const char *path);

bool file_set_mtime(int fd, int64_t ns);

/* Closes without disturbing errno. Does nothing for -1. */
void file_close(int fd);

static inline int64_t
file_mtime_ns(const struct stat *st)
{
	return (int64_t)st->st_mtim.tv_sec * 1000000000 + st->st_mtim.tv_nsec;
}

static inline int64_t
file_disk_bytes(const struct stat *st)
{
	return (int64_t)st->st_blocks * 512;
}

/* A number, never 0, that differs between files that exist at the same time. */
static inline int64_t
file_identity(const struct stat *st)
{
	return (int64_t)(((st->st_dev * UINT64_C(0x9e3779b97f4a7c15)) ^ st->st_ino) %
	           (INT64_MAX - 2)) +
	    1;
}

/* Makes a folder and those above it, as needed. Returns how many it made, or -1. */
int dir_make(int dir, const char *path, mode_t mode);

/* Removes a file or a tree, following no symlink. What is gone already is no error. */
bool dir_remove(int dir, const char *path);

/* The names in a folder, sorted by strcmp. It holds `fd` open until dir_close. */
struct dir_listing {
	int fd;
	char **names;
	size_t count;
};

bool dir_open(struct dir_listing *listing, int dir, const char *path);
void dir_close(struct dir_listing *listing);

#endif
