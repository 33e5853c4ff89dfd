/*
 * A temporary file in the store. It ends in temp_free, which removes it unless it has been moved
 * away.
 *
 * Each process that writes holds one of a fixed set of numbered locks, and puts that number in its
 * files' names. So what a killed process left behind is known at once, and not only by its age.
 */
#ifndef LARDER_TEMP_H
#define LARDER_TEMP_H

#include "base/base.h"
#include "result.h"

struct temp {
	char path[48]; /* empty if there is no file */
	int fd;
	int64_t start, size; /* of what it has written */
	int64_t counted;     /* in temp_usage */
};

void temp_start(void);

/* Gives up the process's number, which its children must not share. It has no temporary file. */
void temp_stop(void);

/* Sets `temp` up for temp_free whatever the outcome. */
enum result temp_create(struct temp *temp);

/* Takes over an open file that is not its own: it is written to and counted, but never removed. */
enum result temp_borrow(struct temp *temp, int fd);

/* Takes over the open file at `path`, under a second name that is temporary. */
enum result temp_link(struct temp *temp, int fd, const char *path);

/* Counts this many bytes as the file's. Whether they fit is for the space layer to say. */
void temp_count(struct temp *temp, int64_t bytes);

/* On false, with the cause in errno, it may be tried again. */
bool temp_append(struct temp *temp, const void *data, size_t size);
enum result temp_close(struct temp *temp);

/* With the write lock held: tree_move. */
int temp_move(struct temp *temp, const char *to);
void temp_free(struct temp *temp);

/* Of all processes. */
struct temp_usage {
	int64_t bytes, files;
};

struct temp_usage temp_usage(void);

/* Removes what dead processes left, and strays older than the safety window. Returns how many. */
int64_t temp_sweep(void);

#endif
