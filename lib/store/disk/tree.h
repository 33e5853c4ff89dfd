/* The tree under STORAGE_DIR. Paths are relative to it. */
#ifndef LARDER_TREE_H
#define LARDER_TREE_H

#include "result.h"
#include "store/disk/key.h"

#include <sys/stat.h>

/* The store's own files, on the same file system so that a rename can publish. */
#define TREE_OWN ".larder"
#define TREE_TEMP TREE_OWN "/tmp"
#define TREE_PARTS TREE_OWN "/parts"
#define TREE_TRASH TREE_OWN "/trash"

#define TREE_DIR_MODE 0750

/* Creates STORAGE_DIR as needed and opens it, or exits. */
void tree_open(void);
int tree_dir(void);

/* STORAGE_DIR as an absolute path. */
const char *tree_path(void);

/*
 * Makes the open folder `fd` the tree, for this process, and the current one, for the node. Until
 * another process has claimed it too, that process's tree is not current, and it cannot write.
 */
void tree_claim(int fd);
void tree_disclaim(void);
bool tree_is_claimed(int fd);
bool tree_is_current(void);

/* Would another program find the claimed folder at tree_path()? */
bool tree_is_at_path(void);

bool tree_is_writable(void);

/* The room that a small folder takes on this file system. */
int64_t tree_folder_bytes(void);

/* Logs "cannot VERB PATH" with errno's cause, and says what that means for the store. */
enum result tree_fault(const char *verb, const char *path);

/* Opens an artifact's file; R_MISSING also for a symlink or anything else that is no file. */
enum result tree_open_file(const struct key *key, int *fd, struct stat *file);
bool tree_has_file(const struct key *key, struct stat *file);

/* Returns how many folders it made, or -1. */
int tree_make_parents(const char *path);

/*
 * With the write lock held: renames `from` to `to`, making folders as needed. Returns how many it
 * made, or -1.
 */
int tree_move(const char *from, const char *to);

/* With the write lock held. What is gone already is no error. */
bool tree_remove(const struct key *key);

/* Syncs every folder above `path`: a small upload may have made any of them, and not synced it. */
bool tree_sync_parents(const char *path);

/* With the write lock held: removes the folders above `path` that are empty, and counts them. */
int tree_prune(const char *path);

#endif
