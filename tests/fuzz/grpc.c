/* A gRPC frame: its head, the name that its message starts with, and the message itself. */
#include "fuzz.h"

#include <inttypes.h>

#include "reapi/integrity.h"
#include "reapi/message.h"
#include "reapi/wire.h"

/* The name is made again from what was read of it, and must then read the same. */
static void
check_resource(const char *name)
{
	struct resource resource, again;
	struct project project;
	struct buf plain = { 0 };
	struct key key;

	if (!resource_parse(&resource, name)) {
		assert(resource_fault(name) != NULL);
		return;
	}

	struct sha256_hex hash = sha256_hex(resource.blob.sum);
	assert(resource.blob.size >= 0 && strstr(name, hash.text) != NULL);
	assert(text_after(name, resource.instance) != NULL);
	if (!instance_parse(&project, resource.instance, NULL, &(struct project){ "" }))
		return;

	assert(key_for_id(&key, &project, "blobs", hash.text));
	assert(strcasestr(resource.instance, key_project(&key).name) != NULL);
	buf_printf(&plain, "acme/app/%s%s/%s/%" PRId64, resource.is_upload ? "uploads/u/" : "",
	    resource.is_zstd ? "compressed-blobs/zstd" : "blobs", hash.text, resource.blob.size);
	assert(resource_parse(&again, plain.data) && text_equal(again.instance, "acme/app"));
	assert(memcmp(&again.blob, &resource.blob, sizeof(again.blob)) == 0);
	assert(again.is_upload == resource.is_upload && again.is_zstd == resource.is_zstd);
	buf_free(&plain);
}

/* What is read by hand must be what protobuf-c reads in the same bytes. */
static void
check_first_name(const uint8_t *data, size_t size)
{
	char name[RESOURCE_NAME_MAX];

	if (!wire_first_name(name, data, size))
		return;

	Pb__Named *named = pb__named__unpack(NULL, (data[1] < 0x80 ? 2 : 3) + strlen(name), data);
	assert(named != NULL && text_equal(named->name, name));
	message_free(named);
	check_resource(name);
}

/* The fields must tile the message, and what protobuf-c takes whole must be taken in fields too. */
static void
check_fields(const ProtobufCMessageDescriptor *type, const uint8_t *data, size_t size)
{
	ProtobufCMessage *whole = protobuf_c_message_unpack(type, NULL, size, data);
	struct spool spool = { 0 };
	struct field field;

	spool_add(&spool, data, size);

	struct span rest = span_of(&spool);
	for (int64_t at = 0; field_next(&rest, &field); at = rest.offset) {
		assert(field.whole.offset == at && field.whole.size > 0 && rest.size >= 0);
		assert(field.value.offset + field.value.size == rest.offset);
		assert(rest.offset + rest.size == (int64_t)size);
	}

	ProtobufCMessage *small = message_unpack(type, span_of(&spool));
	assert(whole == NULL || rest.size > 0 || small != NULL);
	message_free(small);
	message_free(whole);
	spool_free(&spool);
}

int
LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	static const ProtobufCMessageDescriptor *const types[] = { &pb__action_result__descriptor,
		&pb__blob_update__descriptor, &pb__output_file__descriptor,
		&pb__write_request__descriptor, &pb__fetch_request__descriptor,
		&pb__ordered_event__descriptor, &pb__action_summary__descriptor };
	unsigned char written[FRAME_HEAD_SIZE];
	struct frame_head head;

	if (size < FRAME_HEAD_SIZE || !frame_head_parse(&head, data))
		return 0;
	frame_head_write(written, (size_t)head.size);
	assert(head.size >= 0 && memcmp(written + 1, data + 1, FRAME_HEAD_SIZE - 1) == 0);
	data += FRAME_HEAD_SIZE;
	size -= FRAME_HEAD_SIZE;

	char *text = fuzz_text(data, size);
	check_resource(text);
	assert(!integrity_parse(&(struct integrity){ 0 }, text) || strstr(text, "sha") != NULL);
	free(text);
	check_first_name(data, size);
	check_fields(types[head.size % (int64_t)COUNT(types)], data, size);
	return 0;
}
