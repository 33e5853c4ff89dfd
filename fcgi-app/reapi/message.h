/*
 * Protobuf messages, in bounded memory.
 *
 * Whatever holds a message or a batch first takes its size from a budget that all the threads of a
 * process share, and waits its turn if that is spent. A message's size on the wire says little
 * about its size unpacked, so unpacking draws on the budget too.
 */
#ifndef LARDER_MESSAGE_H
#define LARDER_MESSAGE_H

#include "base/base.h"
#include "result.h"

#include "reapi/reapi.pb-c.h"

/* The bytes of blobs in a batch, and a message that holds such a batch. */
#define BATCH_MAX (64 * MiB)
#define MESSAGE_MAX (BATCH_MAX + 8 * MiB)

/* Of a call that needs no right to write, and so carries no blobs. */
#define QUERY_MAX (16 * MiB)

/* This much of an unpacked message is free, so that small calls go on whoever holds the budget. */
#define MESSAGE_ALLOWANCE (64 * KiB)

/* A share of the budget. Starts zeroed. */
struct share {
	int64_t bytes;
};

/* Grows the share. R_TOO_MANY if others have held the budget for too long. */
enum result share_take(struct share *share, int64_t bytes);
void share_release(struct share *share);

/* Starts zeroed, and may be unpacked into again and again. */
struct message {
	void *body; /* a Pb__... */
	struct share share;
	int64_t allocated, limit;
	bool is_starved;
};

/* R_MISMATCH if the bytes are no such message; R_TOO_LARGE if it unpacks to too much. */
enum result message_unpack(
    struct message *message, const ProtobufCMessageDescriptor *type, const void *data, size_t size);
void message_free(struct message *message);

#endif
