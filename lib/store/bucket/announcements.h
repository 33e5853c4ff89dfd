/*
 * How nodes tell each other of removals. An announcement is a JSON object in the bucket that never
 * changes, named .larder/removals/TIME-RANDOM.json, so that one listing shows all that is new.
 */
#ifndef LARDER_ANNOUNCEMENTS_H
#define LARDER_ANNOUNCEMENTS_H

#include "result.h"
#include "s3/s3.h"
#include "store/index/removals.h"

#define ANNOUNCED_AT_ONCE 256

struct announcement_name {
	char text[64];
};

/* It sorts before the names of all that are made from that time on. */
struct announcement_name announcements_mark(int64_t time);

enum result announcements_write(
    struct announcement_name *name, const struct removal *removals, size_t count);

/* The next page of those made since `time`. */
enum result announcements_list(struct s3_page *page, int64_t time);

/*
 * Fetches several side by side, and passes each on. One that has gone or is malformed has no
 * removals.
 */
typedef enum result announcement_fn(const char *name, const struct removal *removals, size_t count);
enum result announcements_read(char *const *names, size_t count, announcement_fn *take);

enum result announcements_delete_before(int64_t time);

#endif
