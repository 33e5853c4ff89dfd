/*
 * Protobuf messages, in constant memory.
 *
 * A message stays packed in a spool. reapi.proto lists only its small fields, which protobuf-c
 * unpacks. The fields that can be large or many are visited one at a time, as spans of the spool,
 * and are written one at a time too.
 */
#ifndef LARDER_MESSAGE_H
#define LARDER_MESSAGE_H

#include "spool.h"

#include "reapi/reapi.pb-c.h"

/* The bytes of blobs in a batch, and a message that holds such a batch. */
#define BATCH_MAX (64 * MiB)
#define MESSAGE_MAX (BATCH_MAX + 8 * MiB)

/* Of a call that needs no right to write, and so carries no blobs. */
#define QUERY_MAX (16 * MiB)

/* A range of a spool: a packed message, or the value of a field. */
struct span {
	struct spool *spool;
	int64_t offset, size;
};

struct span span_of(struct spool *spool);
bool span_pour(struct span span, sink_fn *sink, void *arg);

/* A field as it is on the wire. Only a string, bytes or a message has a `value`. */
struct field {
	uint32_t number;
	bool has_value;
	struct span whole, value;
};

/*
 * These take the next field, or the value of the next with this number, off the front of a message.
 * They return false at its end, and also at a fault, which leaves `rest` not empty.
 */
bool field_next(struct span *rest, struct field *field);
bool field_find(struct span *rest, uint32_t number, struct span *value);

/* The value of a field that is not repeated; empty if it is absent. False if that is malformed. */
bool field_last(struct span message, uint32_t number, struct span *value);

/* Copies a string. False if it does not fit, or holds a NUL. */
bool span_text(char *to, size_t room, struct span span);

/* -1 if the message is malformed. */
int64_t field_count(struct span message, uint32_t number);

/* The size on the wire of a field whose value has `size` bytes. Its number must be below 16. */
int64_t field_size(int64_t size);

/* Writes the start of such a field. Its value must follow. */
void field_begin(struct spool *to, uint32_t number, int64_t size);

/* The small fields as a Pb__..., for message_free. NULL if they are malformed, or not small. */
void *message_unpack(const ProtobufCMessageDescriptor *type, struct span packed);
void message_free(void *message);

/* A Timestamp or a Duration in milliseconds, brought within bounds; 0 for NULL. */
int64_t message_time(const Pb__Time *time);

/* Writes a message's fields as they are, or as the value of a field. */
void message_pack(struct spool *to, const void *message);
void message_pack_field(struct spool *to, uint32_t number, const void *message);

#endif
