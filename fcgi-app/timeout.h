/*
 * Time-outs for reads that block. With SO_RCVTIMEO, stopping and continuing the process would make
 * a read fail with EINTR, from which libfcgi cannot go on. These do not count the stopped time.
 */
#ifndef LARDER_TIMEOUT_H
#define LARDER_TIMEOUT_H

#include "base/base.h"

#include <sys/queue.h>

struct timeout {
	LIST_ENTRY(timeout) link;
	int fd;
	int64_t limit;
	_Atomic int64_t progress_at;
	bool has_expired;
};

/* Until timeout_end, `ms` without progress end all reading from the socket. It must stay open. */
void timeout_begin(struct timeout *timeout, int fd, int64_t ms);
void timeout_note_progress(struct timeout *timeout);

/* True if it has expired. */
bool timeout_end(struct timeout *timeout);

/* A few times a second. */
void timeout_check_all(void);

#endif
