#include "store/disk/redo.h"

#include <endian.h>
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#include "base/file.h"
#include "base/text.h"
#include "log.h"
#include "metrics.h"
#include "node.h"
#include "settings/settings.h"
#include "store/disk/tree.h"

#define FORMAT 1
#define DUE_AFTER (3 * SECONDS)
#define LOCK_TIMEOUT (5 * SECONDS)

/* A segment grows by zeros, so that few syncs have to record a new size. */
#define GROWTH_MAX MiB

/* As stored, little-endian. Four texts follow, each with its NUL, and then the body. */
struct __attribute__((packed)) head {
	uint64_t check; /* from the SHA-256 of all that follows, up to the body */
	uint8_t format, is_declared, is_download;
	uint16_t text_size;
	uint64_t salt; /* random, and new each time that the segment starts over */
	uint64_t number, generation, size, written_ns, created_ns;
	struct sha256 sum;
};

struct stored {
	struct head head;
	char text[KEY_MAX + ATTRIBUTES_MAX + WRITER_SIZE + TOOL_KEY_SIZE];
};

static struct shared {
	pthread_mutex_t lock;
	metric active, number;
	struct segment {
		metric size, salt, began_at;
	} segments[2];
} * shared;

static int fds[2];
static int64_t size_max;

/* Since the last commit. Guarded by the lock. */
static int64_t added;
static bool has_failed;

static void
reset(void *region)
{
	*(struct shared *)region = (struct shared){ 0 };
	region_mutex_init(&((struct shared *)region)->lock);
}

void
redo_start(int64_t segment_max)
{
	shared = region_map("redo", sizeof(*shared), 1, reset);
	size_max = segment_max;
	for (int i = 0; i < 2; i++) {
		const char *name = i == 0 ? "redo.0" : "redo.1";

		if ((fds[i] = openat(node_dir(), name, O_RDWR | O_CLOEXEC)) != -1)
			continue;
		if (errno != ENOENT)
			log_fatal(
			    "cannot open %s/%s: %s", settings.data_dir, name, strerror(errno));

		/* Without it, as on a full disk, every file is synced. */
		fds[i] = openat(node_dir(), name, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
		if (fds[i] == -1 || !file_sync(node_dir(), "."))
			size_max = 0;
	}
}

bool
redo_lock(void)
{
	bool is_locked = region_lock_within(&shared->lock, LOCK_TIMEOUT);

	if (!is_locked)
		log_error("the redo log stays locked");
	return is_locked;
}

void
redo_unlock(void)
{
	region_unlock(&shared->lock);
}

/* Returns true, for "has failed". */
static bool
fault(const char *verb, int segment)
{
	log_error("cannot %s %s/redo.%d: %s", verb, settings.data_dir, segment, strerror(errno));
	metrics_count(COUNT_ERROR_STORAGE);
	return true;
}

bool
redo_has_room(int64_t size)
{
	return size <= REDO_BODY_MAX && shared->segments[shared->active].size + size < size_max;
}

bool
redo_is_due(void)
{
	for (const struct segment *each = shared->segments; each < shared->segments + 2; each++)
		if (each->size > size_max / 2 ||
		    (each->size > 0 && clock_steady() - each->began_at >= DUE_AFTER))
			return true;
	return false;
}

bool
redo_is_empty(void)
{
	return shared->segments[0].size == 0 && shared->segments[1].size == 0;
}

static uint64_t
check_of(const struct stored *stored, size_t size)
{
	uint64_t check;
	struct sha256 sum = sha256_of((const char *)stored + sizeof(check), size - sizeof(check));

	memcpy(&check, sum.bytes, sizeof(check));
	return check;
}

static bool
write_at(int fd, const struct iovec parts[2], int64_t offset)
{
	errno = ENOSPC; /* the likely cause of a short write */
	return pwritev(fd, parts, 2, offset) == (ssize_t)(parts[0].iov_len + parts[1].iov_len);
}

void
redo_add(const struct key *key, const struct seal *seal, int64_t generation, bool is_download,
    const char *temp_path)
{
	static char body[REDO_BODY_MAX];
	int active = (int)shared->active;
	struct segment *segment = &shared->segments[active];
	struct stored stored;

	if (segment->size + added == 0) {
		segment->salt = random_id();
		segment->began_at = clock_steady();
	}

	char *end = stpcpy(stored.text, key->path) + 1;
	end = stpcpy(end, seal->attributes) + 1;
	end = stpcpy(end, seal->provenance.writer) + 1;
	end = stpcpy(end, seal->provenance.name) + 1;
	stored.head = (struct head){ 0, FORMAT, seal->is_declared, is_download,
		htole16((uint16_t)(end - stored.text)), htole64((uint64_t)segment->salt),
		htole64((uint64_t)++shared->number), htole64((uint64_t)generation),
		htole64((uint64_t)seal->size), htole64((uint64_t)seal->written_ns),
		htole64((uint64_t)seal->provenance.created_ns), seal->sum };

	size_t size = (size_t)(end - (char *)&stored);
	stored.head.check = check_of(&stored, size);

	int fd = openat(tree_dir(), temp_path, O_RDONLY | O_NOATIME | O_CLOEXEC);
	if (!has_failed &&
	    (fd == -1 || !file_read(fd, body, (size_t)seal->size, 0) ||
	        !write_at(fds[active],
	            (struct iovec[]){ { &stored, size }, { body, (size_t)seal->size } },
	            segment->size + added)))
		has_failed = fault("add to", active);
	file_close(fd);
	added += (int64_t)size + seal->size;
}

/* Failing to is no harm. */
static void
grow(int fd, int64_t end)
{
	static const char zeros[32 * KiB];
	const struct iovec parts[] = { { (void *)zeros, sizeof(zeros) },
		{ (void *)zeros, sizeof(zeros) } };
	int64_t goal = min64(end + min64(4 * end, GROWTH_MAX), size_max);

	if (lseek(fd, 0, SEEK_END) == end)
		while (end < goal && write_at(fd, parts, end))
			end += 2 * (int64_t)sizeof(zeros);
}

bool
redo_commit(void)
{
	int active = (int)shared->active;
	struct segment *segment = &shared->segments[active];
	bool is_durable = !has_failed;

	if (is_durable && added > 0) {
		grow(fds[active], segment->size + added);
		is_durable = fdatasync(fds[active]) == 0 || !fault("sync", active);
	}
	if (is_durable)
		segment->size += added;
	added = 0;
	has_failed = false;
	return is_durable;
}

int64_t
redo_last_number(void)
{
	return shared->number;
}

void
redo_skip_number(int64_t number)
{
	shared->number = max64(shared->number, number) + 1;
}

int
redo_switch(void)
{
	/* If the other is not empty, its flush has failed or was killed. */
	if (shared->segments[!shared->active].size == 0)
		shared->active = !shared->active;
	return !shared->active;
}

int
redo_older_segment(void)
{
	struct redo_reader first = { 0 }, second = { 1 };

	return redo_read(&first, NULL) && redo_read(&second, NULL) &&
	    second.record.number < first.record.number;
}

static bool
take_text(char *to, size_t room, const char **at, const char *end)
{
	const char *nul = memchr(*at, '\0', (size_t)(end - *at));

	if (nul == NULL || !text_copy(to, room, *at))
		return false;
	*at = nul + 1;
	return true;
}

/* Returns the size of the head and its texts, or 0 if they are not whole and right. */
static size_t
decode(struct redo_record *record, const struct stored *stored, size_t available)
{
	const struct head *head = &stored->head;
	size_t size = sizeof(*head) + le16toh(head->text_size);
	struct seal *seal = &record->seal;
	char path[KEY_MAX];

	if (size > available || head->format != FORMAT || head->check != check_of(stored, size) ||
	    le64toh(head->size) > REDO_BODY_MAX)
		return 0;
	record->number = (int64_t)le64toh(head->number);
	record->generation = (int64_t)le64toh(head->generation);
	record->is_download = head->is_download != 0;
	*seal = (struct seal){ (int64_t)le64toh(head->size), (int64_t)le64toh(head->written_ns),
		head->sum, true, head->is_declared != 0,
		.provenance.created_ns = (int64_t)le64toh(head->created_ns) };

	const char *at = stored->text, *end = (const char *)stored + size;
	bool is_whole = take_text(path, sizeof(path), &at, end) &&
	    take_text(seal->attributes, ATTRIBUTES_MAX, &at, end) &&
	    take_text(seal->provenance.writer, WRITER_SIZE, &at, end) &&
	    take_text(seal->provenance.name, TOOL_KEY_SIZE, &at, end);
	return is_whole && key_parse(&record->key, path) ? size : 0;
}

/* What follows the last record is torn, or from before the segment started over, or was dropped. */
bool
redo_read(struct redo_reader *reader, void *body)
{
	struct redo_record *record = &reader->record;
	int64_t previous = record->number;
	struct stored stored = { 0 };
	int fd = fds[reader->segment];

	ssize_t count = fd != -1 ? pread(fd, &stored, sizeof(stored), reader->offset) : 0;
	size_t size = count > 0 ? decode(record, &stored, (size_t)count) : 0;
	if (reader->offset == 0)
		reader->salt = (int64_t)stored.head.salt;

	bool is_next =
	    size > 0 && (int64_t)stored.head.salt == reader->salt && record->number > previous;
	bool is_read = is_next &&
	    (body == NULL ||
	        file_read(fd, body, (size_t)record->seal.size, reader->offset + (int64_t)size));
	if (count == -1 || (is_next && !is_read && errno != ENODATA))
		reader->has_failed = fault("read", reader->segment);
	reader->offset += (int64_t)size + record->seal.size;
	return is_read &&
	    (body == NULL ||
	        sha256_equal(sha256_of(body, (size_t)record->seal.size), record->seal.sum));
}

enum result
redo_clear(int segment)
{
	int fd = fds[segment];
	int64_t size = lseek(fd, 0, SEEK_END);

	if (size > 0 &&
	    (!write_at(
	         fd, (struct iovec[]){ { &(struct head){ 0 }, sizeof(struct head) }, { 0 } }, 0) ||
	        (size > size_max + GROWTH_MAX && ftruncate(fd, size_max) == -1) ||
	        fdatasync(fd) == -1)) {
		fault("clear", segment);
		return R_FAILED;
	}
	shared->segments[segment].size = 0;
	return R_DONE;
}
