/* Going through whole trees of files. No symlink is followed. */
#ifndef LARDER_WALK_H
#define LARDER_WALK_H

#include "result.h"
#include "store/disk/key.h"

struct walk {
	/* Gets each artifact, and each empty shard with a NULL `key`. Returning false stops the
	 * walk. */
	bool (*visit)(void *arg, const char *path, const struct key *key);
	void *arg;

	enum result fault; /* of the last thing that could not be read, and was skipped */
	int64_t folders;   /* entered so far */
	bool is_cut;
};

/* Visits, in a fixed order, what comes after the path `after` in the tree at `root`. */
void walk_artifacts(struct walk *walk, int root, const char *after);

/* Visits what is in one folder of the store, which is given with its slash. "" is all. */
void walk_under(struct walk *walk, const char *folder);

/* Has it any artifact? R_MISSING only if all of it could be read. */
enum result walk_find_any(int root);

struct emptying {
	int64_t limit, files, folders;
};

/* Removes what is in a folder of the store, up to `limit` things, and passes over what resists. */
void walk_remove(struct emptying *emptying, const char *path);

#endif
