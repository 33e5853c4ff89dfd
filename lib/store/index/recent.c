#include "store/index/recent.h"

#include <stdatomic.h>
#include <string.h>

#include "node.h"

#define RING_SIZE MiB
#define RECORDS 256

/* Positions only grow. A record is whole while the ring has not come round to it. */
static struct ring {
	pthread_mutex_t mutex;
	uint64_t end, count;
	struct record {
		_Atomic int64_t id; /* set last, in case the writer is killed */
		uint64_t position, size;
	} records[RECORDS];
	char bytes[RING_SIZE];
} * ring;

static void
reset(void *region)
{
	struct ring *fresh = region;

	region_mutex_init(&fresh->mutex);
	for (size_t i = 0; i < RECORDS; i++)
		fresh->records[i].id = 0;
}

void
recent_start(void)
{
	ring = region_map("recent", sizeof(*ring), 1, reset);
}

void
recent_forget(int64_t id)
{
	for (size_t i = 0; i < RECORDS; i++)
		if (ring->records[i].id == id)
			ring->records[i].id = 0;
}

void
recent_add(int64_t id, const void *head, size_t head_size, const struct buf *body)
{
	uint64_t size = head_size + body->size;

	if (body->size > RECENT_BODY_MAX)
		return;
	region_lock(&ring->mutex);
	recent_forget(id);

	struct record *record = &ring->records[ring->count++ % RECORDS];
	uint64_t left = RING_SIZE - ring->end % RING_SIZE;
	record->id = 0;
	record->position = ring->end + (size > left ? left : 0);
	record->size = size;
	ring->end = record->position + size;
	atomic_thread_fence(memory_order_seq_cst);

	char *to = ring->bytes + record->position % RING_SIZE;
	memcpy(to, head, head_size);
	memcpy(to + head_size, buf_text(body), body->size);
	record->id = id;
	region_unlock(&ring->mutex);
}

bool
recent_find(int64_t id, void *head, size_t head_size, struct buf *body)
{
	bool found = false;

	region_lock(&ring->mutex);
	for (const struct record *record = ring->records;
	     record < ring->records + RECORDS && !found; record++) {
		found = record->id == id && ring->end - record->position <= RING_SIZE &&
		    record->size >= head_size;
		if (found) {
			const char *from = ring->bytes + record->position % RING_SIZE;

			memcpy(head, from, head_size);
			buf_add(body, from + head_size, record->size - head_size);
		}
	}
	region_unlock(&ring->mutex);
	return found;
}
