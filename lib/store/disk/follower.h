/*
 * A thread that follows a large upload through its file: it hashes what has been written and starts
 * it on its way to the disk, while the uploader's own thread is free to take in more.
 */
#ifndef LARDER_FOLLOWER_H
#define LARDER_FOLLOWER_H

#include "base/digest.h"

struct follower;

/* Goes on with `hasher` from `offset`. NULL if there is no thread to be had. */
struct follower *follower_start(int fd, struct hasher *hasher, int64_t offset);

/* The file has grown to `size`. */
void follower_advance(struct follower *follower, int64_t size);

/* Waits until it has reached `size`, and frees it. False, with errno, if it could not read. */
bool follower_finish(struct follower *follower, int64_t size);

#endif
