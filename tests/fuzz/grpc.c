/* A gRPC frame: its head, the name that its message starts with, and the message itself. */
#include "fuzz.h"

#include <inttypes.h>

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

	if (!resource_parse(&resource, name))
		return;

	struct sha256_hex hash = sha256_hex(resource.blob.sum);
	assert(resource.blob.size >= 0 && strstr(name, hash.text) != NULL);
	assert(text_after(name, resource.instance) != NULL);
	if (!instance_parse(&project, resource.instance, NULL))
		return;

	assert(key_for_id(&key, &project, "blobs", hash.text));
	assert(strcasecmp(key_project(&key).name, resource.instance) == 0);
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
	struct message message = { 0 };

	if (!wire_first_name(name, data, size))
		return;
	assert(message_unpack(&message, &pb__named__descriptor, data,
	           (data[1] < 0x80 ? 2 : 3) + strlen(name)) == R_DONE);
	assert(text_equal(((Pb__Named *)message.body)->name, name));
	message_free(&message);
	check_resource(name);
}

int
LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	static const ProtobufCMessageDescriptor *const types[] = { &pb__action_result__descriptor,
		&pb__batch_update_request__descriptor, &pb__tree__descriptor,
		&pb__write_request__descriptor };
	unsigned char written[FRAME_HEAD_SIZE];
	struct message message = { 0 };
	struct frame_head head;

	if (size < FRAME_HEAD_SIZE || !frame_head_parse(&head, data))
		return 0;
	frame_head_write(written, (size_t)head.size);
	assert(head.size >= 0 && memcmp(written + 1, data + 1, FRAME_HEAD_SIZE - 1) == 0);
	data += FRAME_HEAD_SIZE;
	size -= FRAME_HEAD_SIZE;

	char *text = fuzz_text(data, size);
	check_resource(text);
	free(text);
	check_first_name(data, size);

	enum result result =
	    message_unpack(&message, types[head.size % (int64_t)COUNT(types)], data, size);
	assert((result == R_DONE) == (message.body != NULL));
	assert(result != R_DONE || message.allocated <= message.share.bytes + MESSAGE_ALLOWANCE);
	message_free(&message);
	return 0;
}
