#include "store/objects/keep.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "base/thread.h"
#include "node.h"
#include "store/disk/tree.h"
#include "store/index/recent.h"
#include "store/index/transfers.h"
#include "store/space/space.h"

#define QUEUE_BYTES_MAX (3 * MiB)
#define GROUP_MAX 64
#define WAIT_MAX (2 * SECONDS)
#define LOCK_NAME "keeping"

struct item {
	struct item *next;
	struct key key;
	struct index_entry known;
	struct seal seal;
	struct buf body;
	int64_t stored_at, ticket;
	import_fn *import;
};

/* The thread runs, and holds its share of the lock, for as long as the queue has items. */
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static struct item *queue, **queue_end = &queue;
static size_t queue_bytes;
static atomic_bool is_running;
static int lock = -1;

static size_t
cost_of(const struct buf *body)
{
	return sizeof(struct item) + body->size;
}

/* Takes the oldest item, and others of its project. With none, the thread is to end. */
static size_t
take_group(struct item *group[GROUP_MAX])
{
	struct project project = { "" };
	size_t count = 0;

	pthread_mutex_lock(&mutex);
	if (queue != NULL)
		project = key_project(&queue->key);

	struct item **link = &queue;
	while (*link != NULL && count < GROUP_MAX) {
		struct project its = key_project(&(*link)->key);

		if (text_equal(its.name, project.name)) {
			group[count++] = *link;
			*link = (*link)->next;
		} else {
			link = &(*link)->next;
		}
	}
	if (*link == NULL)
		queue_end = link;
	if (count == 0) {
		lock_release(lock);
		is_running = false;
	}
	pthread_mutex_unlock(&mutex);
	return count;
}

/* Leaves a ticket of 0 in those that have been superseded. */
static enum result
take_tickets(struct item **group, size_t count)
{
	struct db *db = db_write(DB_METADATA, DB_LAZY);

	for (size_t i = 0; i < count; i++) {
		struct item *item = group[i];

		if (item->known.on_disk && !tree_has_file(&item->key, &(struct stat){ 0 }))
			index_drop_file(db, &item->key);
		if (index_note_remote(db, &item->key, &item->known, &item->seal, item->stored_at))
			item->ticket = transfers_claim_download(db, &item->key);
	}
	return db_end(db);
}

/* Finishes the downloads that could not be stored: they would fare no better with the worker. */
static void
give_up_refused(const struct writer *writers, size_t count)
{
	struct db *db = NULL;

	for (const struct writer *writer = writers; writer < writers + count; writer++) {
		if (writer->result != R_FULL && writer->result != R_TOO_LARGE)
			continue;
		if (db == NULL)
			db = db_write(DB_METADATA, DB_LAZY);
		transfers_finish(db, &writer->key, writer->ticket);
	}
	if (db != NULL)
		db_end(db);
}

static void
store(struct item **group, size_t count)
{
	struct writer *writers = xmalloc(count * sizeof(*writers));
	size_t files = 0;

	for (size_t i = 0; i < count; i++) {
		const struct item *item = group[i];

		if (item->ticket != 0 && item->import != NULL) {
			item->import(&item->body, &item->key, &item->seal, item->ticket);
		} else if (item->ticket != 0) {
			struct writer *writer = &writers[files++];

			keep_begin(writer, &item->key, &item->seal, item->ticket);
			writer_append(writer, item->body.data, item->body.size);
			writer_seal(writer, NULL);
		}
	}
	if (files > 0)
		writer_publish(writers, files);
	give_up_refused(writers, files);
	for (size_t i = 0; i < files; i++)
		writer_free(&writers[i]);
	free(writers);
}

static void *
work(void *unused)
{
	struct item *group[GROUP_MAX];

	for (size_t count; (count = take_group(group)) > 0;) {
		struct space space = space_measure();
		bool is_ours =
		    !room_is_any(space_excess(&space)) && take_tickets(group, count) == R_DONE;
		size_t bytes = 0;

		if (is_ours)
			store(group, count);
		for (size_t i = 0; i < count; i++) {
			if (!is_ours)
				transfers_request_download(&group[i]->key);
			recent_forget(group[i]->key.id);
			bytes += cost_of(&group[i]->body);
			buf_free(&group[i]->body);
			free(group[i]);
		}
		pthread_mutex_lock(&mutex);
		queue_bytes -= bytes;
		pthread_mutex_unlock(&mutex);
	}
	return NULL;
}

static void
finish_at_exit(void)
{
	for (int64_t deadline = clock_steady() + WAIT_MAX; is_running && clock_steady() < deadline;)
		clock_sleep(5);
}

/* With the mutex held. */
static bool
start_thread(void)
{
	static bool is_registered;

	if (!is_registered)
		is_registered = atexit(finish_at_exit) == 0;
	if (!is_running && thread_start(NULL, work, NULL)) {
		is_running = true;
		lock = lock_take(LOCK_NAME, LOCK_SHARED);
	}
	return is_running;
}

void
keep_later(const struct lookup *lookup, import_fn *import)
{
	pthread_mutex_lock(&mutex);
	bool has_room = queue_bytes + cost_of(&lookup->body) <= QUEUE_BYTES_MAX && start_thread();
	if (has_room) {
		struct item *item = xmalloc(sizeof(*item));

		*item = (struct item){ NULL, *lookup->key, lookup->known, lookup->seal,
			.stored_at = lookup->object.stored_at, .import = import };
		buf_add(&item->body, lookup->body.data, lookup->body.size);
		queue_bytes += cost_of(&item->body);
		*queue_end = item;
		queue_end = &item->next;
	}
	pthread_mutex_unlock(&mutex);
	if (!has_room)
		transfers_request_download(lookup->key);
}

void
keep_wait(void)
{
	int64_t deadline = clock_steady() + WAIT_MAX;
	int idle;

	while ((idle = lock_take(LOCK_NAME, LOCK_IF_FREE)) == -1 && clock_steady() < deadline)
		clock_sleep(5);
	lock_release(idle);
}

enum result
keep_begin(struct writer *writer, const struct key *key, const struct seal *seal, int64_t ticket)
{
	writer_begin(writer, key, PUT_DOWNLOAD, seal->size, NULL);
	writer->seal.provenance = seal->provenance;
	writer->ticket = ticket;
	writer->seal.is_declared = seal->is_declared;
	memcpy(writer->seal.attributes, seal->attributes, sizeof(seal->attributes));
	return writer->result;
}
