#include "reapi/message.h"

#include <string.h>

#include "base/buf.h"
#include "base/clock.h"

#define VARINT_MAX 10
#define SECONDS_MAX INT64_C(253402300799) /* the end of the year 9999 */
#define SMALL_FIELDS_MAX (16 * KiB)

/* A message of this size is unpacked as it is, since the fields that it copies in vain are few. */
#define UNPACK_WHOLE_MAX 256

struct packer {
	ProtobufCBuffer buffer;
	struct spool *spool;
};

struct span
span_of(struct spool *spool)
{
	return (struct span){ spool, 0, spool->size };
}

bool
span_pour(struct span span, sink_fn *sink, void *arg)
{
	return spool_pour(span.spool, span.offset, span.size, sink, arg);
}

static bool
copy_on(void *at, const void *data, size_t size)
{
	*(char **)at = mempcpy(*(char **)at, data, size);
	return true;
}

bool
span_text(char *to, size_t room, struct span span)
{
	char *end = to;

	if (span.size >= (int64_t)room || !span_pour(span, copy_on, &end))
		return false;
	*end = '\0';
	return to + strlen(to) == end;
}

static bool
read_varint(const unsigned char **at, const unsigned char *end, uint64_t *value)
{
	*value = 0;
	for (int shift = 0; shift < 64 && *at < end; shift += 7) {
		*value |= (uint64_t)(**at & 0x7f) << shift;
		if (*(*at)++ < 0x80)
			return true;
	}
	return false;
}

/* Reads what stands between a field's tag and its bytes, and says how many of those follow. */
static bool
read_size(const unsigned char **at, const unsigned char *end, uint64_t wire_type, uint64_t *size)
{
	uint64_t unused;

	switch (wire_type) {
	case PROTOBUF_C_WIRE_TYPE_LENGTH_PREFIXED:
		return read_varint(at, end, size);
	case PROTOBUF_C_WIRE_TYPE_VARINT:
		*size = 0;
		return read_varint(at, end, &unused);
	case PROTOBUF_C_WIRE_TYPE_32BIT:
		*size = 4;
		return true;
	case PROTOBUF_C_WIRE_TYPE_64BIT:
		*size = 8;
		return true;
	default:
		return false;
	}
}

bool
field_next(struct span *rest, struct field *field)
{
	int64_t peeked = min64(rest->size, 2 * (int64_t)VARINT_MAX);
	const unsigned char *start = spool_peek(rest->spool, rest->offset, peeked), *at = start;
	uint64_t tag, size;

	if (start == NULL || !read_varint(&at, start + peeked, &tag) || tag >> 3 == 0 ||
	    tag > UINT32_MAX || !read_size(&at, start + peeked, tag & 7, &size) ||
	    size > (uint64_t)(rest->size - (at - start)))
		return false;
	field->number = (uint32_t)(tag >> 3);
	field->has_value = (tag & 7) == PROTOBUF_C_WIRE_TYPE_LENGTH_PREFIXED;
	field->whole = (struct span){ rest->spool, rest->offset, at - start + (int64_t)size };
	field->value = (struct span){ rest->spool, rest->offset + (at - start), (int64_t)size };
	rest->offset += field->whole.size;
	rest->size -= field->whole.size;
	return true;
}

bool
field_find(struct span *rest, uint32_t number, struct span *value)
{
	struct field field;

	for (struct span next = *rest; field_next(&next, &field);) {
		if (field.number == number && !field.has_value)
			return false;
		*rest = next;
		if (field.number == number) {
			*value = field.value;
			return true;
		}
	}
	return false;
}

bool
field_last(struct span message, uint32_t number, struct span *value)
{
	*value = (struct span){ message.spool };
	while (field_find(&message, number, value))
		continue;
	return message.size == 0;
}

int64_t
field_count(struct span message, uint32_t number)
{
	struct span value;
	int64_t count = 0;

	while (field_find(&message, number, &value))
		count++;
	return message.size == 0 ? count : -1;
}

static size_t
write_head(unsigned char head[1 + VARINT_MAX], uint32_t number, int64_t size)
{
	size_t count = 0;

	head[count++] = (unsigned char)(number << 3 | PROTOBUF_C_WIRE_TYPE_LENGTH_PREFIXED);
	for (; size >= 0x80; size >>= 7)
		head[count++] = (unsigned char)(size | 0x80);
	head[count++] = (unsigned char)size;
	return count;
}

int64_t
field_size(int64_t size)
{
	unsigned char head[1 + VARINT_MAX];

	return (int64_t)write_head(head, 1, size) + size;
}

void
field_begin(struct spool *to, uint32_t number, int64_t size)
{
	unsigned char head[1 + VARINT_MAX];

	spool_add(to, head, write_head(head, number, size));
}

void *
message_unpack(const ProtobufCMessageDescriptor *type, struct span packed)
{
	if (packed.size <= UNPACK_WHOLE_MAX) {
		const unsigned char *data = spool_peek(packed.spool, packed.offset, packed.size);

		return data != NULL
		    ? protobuf_c_message_unpack(type, NULL, (size_t)packed.size, data)
		    : NULL;
	}

	struct buf small = { 0 };
	struct field field;
	bool is_sound = true;

	while (is_sound && field_next(&packed, &field))
		if (protobuf_c_message_descriptor_get_field(type, field.number) != NULL)
			is_sound = (int64_t)small.size + field.whole.size <= SMALL_FIELDS_MAX &&
			    span_pour(field.whole, buf_sink, &small);

	void *message = is_sound && packed.size == 0
	    ? protobuf_c_message_unpack(type, NULL, small.size, (const uint8_t *)buf_text(&small))
	    : NULL;
	buf_free(&small);
	return message;
}

void
message_free(void *message)
{
	protobuf_c_message_free_unpacked(message, NULL);
}

int64_t
message_time(const Pb__Time *time)
{
	if (time == NULL || time->seconds < 0 || time->nanos < 0)
		return 0;
	return min64(time->seconds, SECONDS_MAX) * SECONDS + time->nanos / 1000000;
}

static void
append(ProtobufCBuffer *buffer, size_t size, const uint8_t *data)
{
	spool_add(((struct packer *)buffer)->spool, data, size);
}

void
message_pack(struct spool *to, const void *message)
{
	size_t size = protobuf_c_message_get_packed_size(message);
	unsigned char bytes[256];

	/* protobuf-c appends a few bytes at a time, and for a file each would be a system call. */
	if (size <= sizeof(bytes))
		spool_add(to, bytes, protobuf_c_message_pack(message, bytes));
	else
		protobuf_c_message_pack_to_buffer(
		    message, &(struct packer){ { append }, to }.buffer);
}

void
message_pack_field(struct spool *to, uint32_t number, const void *message)
{
	field_begin(to, number, (int64_t)protobuf_c_message_get_packed_size(message));
	message_pack(to, message);
}
