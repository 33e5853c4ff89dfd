#include "reapi/message.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/thread.h"

/* Room for one largest message, packed and unpacked, with many ordinary ones beside it. */
#define BUDGET (256 * MiB)
#define BUDGET_WAIT (30 * SECONDS)

/* The structs of a message may take this much more than its bytes. */
#define OVERHEAD_MAX (32 * MiB)
#define SHARE_STEP (64 * KiB)

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t released = PTHREAD_COND_INITIALIZER;
static int64_t spent;

static bool
take(struct share *share, int64_t bytes, int64_t patience)
{
	int64_t deadline = clock_steady() + patience;

	pthread_mutex_lock(&mutex);
	while (spent + bytes > BUDGET && clock_steady() < deadline) {
		thread_will_wait();
		thread_wait(&released, &mutex, deadline - clock_steady());
	}

	bool fits = spent + bytes <= BUDGET;
	if (fits) {
		spent += bytes;
		share->bytes += bytes;
	}
	pthread_mutex_unlock(&mutex);
	return fits;
}

enum result
share_take(struct share *share, int64_t bytes)
{
	return take(share, bytes, BUDGET_WAIT) ? R_DONE : R_TOO_MANY;
}

void
share_release(struct share *share)
{
	if (share->bytes == 0)
		return;
	pthread_mutex_lock(&mutex);
	spent -= share->bytes;
	pthread_cond_broadcast(&released);
	pthread_mutex_unlock(&mutex);
	share->bytes = 0;
}

/* It waits only briefly: it holds a share already, and so might others that wait. */
static void *
allocate(void *arg, size_t size)
{
	struct message *message = arg;
	int64_t lacking =
	    (message->allocated += (int64_t)size + 16) - message->share.bytes - MESSAGE_ALLOWANCE;

	if (message->allocated > message->limit)
		return NULL;
	if (lacking > 0 && !take(&message->share, max64(lacking, SHARE_STEP), SECONDS)) {
		message->is_starved = true;
		return NULL;
	}
	return malloc(size);
}

static void
deallocate(void *arg, void *memory)
{
	free(memory);
}

enum result
message_unpack(
    struct message *message, const ProtobufCMessageDescriptor *type, const void *data, size_t size)
{
	ProtobufCAllocator allocator = { allocate, deallocate, message };

	protobuf_c_message_free_unpacked(message->body, NULL);
	*message =
	    (struct message){ .share = message->share, .limit = (int64_t)size + OVERHEAD_MAX };
	message->body = protobuf_c_message_unpack(type, &allocator, size, data);
	if (message->body != NULL)
		return R_DONE;
	return message->is_starved                ? R_TOO_MANY
	    : message->allocated > message->limit ? R_TOO_LARGE
	                                          : R_MISMATCH;
}

void
message_free(struct message *message)
{
	protobuf_c_message_free_unpacked(message->body, NULL);
	message->body = NULL;
	share_release(&message->share);
}
