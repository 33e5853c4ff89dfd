#include "store/objects/multipart.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <unistd.h>

#include "base/file.h"
#include "base/text.h"
#include "settings/settings.h"
#include "store/disk/tree.h"
#include "store/objects/writer.h"
#include "store/space/admit.h"
#include "store/space/quota.h"
#include "store/space/reclaim.h"
#include "store/space/refusals.h"

/* What path_of takes beside the number of a part. */
enum { FOLDER = -1, SLOTS = 0 };

struct path {
	char text[sizeof(TREE_PARTS) + KEY_NAME_MAX + 24];
};

/* `id` is one that a row or a folder has. */
static struct path
path_of(const char *id, int64_t number)
{
	struct path path;

	if (number != FOLDER)
		text_format(path.text, sizeof(path.text), TREE_PARTS "/%s/%" PRId64, id, number);
	else
		text_format(path.text, sizeof(path.text), TREE_PARTS "/%s", id);
	return path;
}

static struct session_id
new_uuid(void)
{
	struct session_id id;
	unsigned char bytes[16];
	char hex[2 * sizeof(bytes) + 1];

	random_fill(bytes, sizeof(bytes));
	bytes[6] = (bytes[6] & 0x0f) | 0x40;
	bytes[8] = (bytes[8] & 0x3f) | 0x80;
	hex_encode(hex, bytes, sizeof(bytes));
	text_format(id.text, sizeof(id.text), "%.8s-%.4s-%.4s-%.4s-%.12s", hex, hex + 8, hex + 12,
	    hex + 16, hex + 20);
	return id;
}

static enum result
add_session(const char *id, const struct key *key)
{
	struct db *db = db_write(DB_METADATA, DB_LAZY);

	if (!sessions_add(db, id, key))
		db_fail(db, R_TOO_MANY);
	return db_end(db);
}

enum result
multipart_start(struct session_id *id, const struct key *key)
{
	enum result result;

	*id = new_uuid();
	WITH_ROOM(result, add_session(id->text, key));
	return refusals_count(result);
}

/* Begins a transaction that has failed with R_MISSING unless the session is open, and renews it. */
static struct db *
enter(const struct project *project, const char *id, struct key *key)
{
	struct db *db = db_write(DB_METADATA, DB_LAZY);

	if (!sessions_renew(db, id, project, key))
		db_fail(db, R_MISSING);
	return db;
}

static int64_t
slot_of(int64_t number)
{
	return (number - 1) * PART_SIZE_MAX;
}

/*
 * Opens the session's file with a lock on the slot of a part, or with SLOTS on all of it. -1 if
 * that is taken, or if the file has a second name: it may then be an artifact already.
 */
static int
lock_slots(const char *id, int64_t number, int create)
{
	struct flock range = { .l_type = F_WRLCK };
	struct stat file;

	if (number != SLOTS) {
		range.l_start = slot_of(number);
		range.l_len = PART_SIZE_MAX;
		dir_make(tree_dir(), path_of(id, FOLDER).text, TREE_DIR_MODE);
	}

	int fd = openat(tree_dir(), path_of(id, SLOTS).text, O_RDWR | O_CLOEXEC | create, 0640);
	if (fd != -1 && fcntl(fd, F_OFD_SETLK, &range) == 0 && fstat(fd, &file) == 0 &&
	    file.st_nlink == 1 && lseek(fd, range.l_start, SEEK_SET) != -1)
		return fd;
	file_close(fd);
	return -1;
}

/* Opens the part's slot, if it may have it. */
static enum result
take_slot(struct part *part)
{
	struct key key;
	struct db *db = enter(part->project, part->session, &key);
	struct parts_summary parts = sessions_summarise_parts(db, part->session);
	bool is_repeat =
	    sessions_find_part(db, part->session, part->number, &(struct part_row){ 0 });

	/* A file that has been lost must not come back with holes for the parts that were in it. */
	if (db_ok(db) && !is_repeat && slot_of(part->number) < settings.max_artifact_size &&
	    part->temp.fd == -1)
		part->temp.fd =
		    lock_slots(part->session, part->number, parts.in_slots == 0 ? O_CREAT : 0);
	part->earlier = parts.size;
	part->open_bytes = part->quota != QUOTA_NONE ? sessions_open_bytes(db, part->project) : 0;
	return db_end(db);
}

enum result
part_begin(struct part *part, int64_t size)
{
	part->temp = (struct temp){ .fd = -1 };
	part->quota = quota_of(part->project);
	WITH_ROOM(part->result, take_slot(part));
	part->is_aside = part->temp.fd == -1;
	if (part->result == R_DONE)
		part->result = part->is_aside ? admit_create(&part->temp)
		                              : temp_borrow(&part->temp, part->temp.fd);
	if (part->result == R_DONE && size > 0)
		part->result = admit_expect(part->earlier + size);
	return part->result;
}

bool
part_append(void *arg, const void *data, size_t size)
{
	struct part *part = arg;

	if (part->result == R_DONE && part->temp.size + (int64_t)size > PART_SIZE_MAX)
		part->result = R_TOO_LARGE;
	if (part->result == R_DONE)
		part->result = quota_check(part->project, part->quota,
		                   part->open_bytes + part->temp.size + (int64_t)size)
		    ?: admit_append(&part->temp, true, data, size);
	return part->result == R_DONE;
}

static enum result
keep_part(struct part *part)
{
	struct path aside = path_of(part->session, part->number);
	struct stat file;
	struct key key;

	if (!part->is_aside)
		sync_file_range(
		    part->temp.fd, slot_of(part->number), PART_SIZE_MAX, SYNC_FILE_RANGE_WRITE);

	struct db *db = enter(part->project, part->session, &key);
	if (fstat(part->temp.fd, &file) == -1 || file.st_nlink == 0)
		db_fail(db, R_MISSING);
	sessions_put_part(
	    db, part->session, part->number, (struct part_row){ part->temp.size, part->is_aside });
	if (sessions_summarise_parts(db, part->session).size > settings.max_artifact_size)
		db_fail(db, R_TOO_LARGE);
	if (db_ok(db) && part->temp.path[0] != '\0' && temp_move(&part->temp, aside.text) == -1)
		db_fail(db, tree_fault("store", aside.text));
	return db_end(db);
}

/* Gives the blocks back, and the whole file if nothing else is in it or on its way there. */
static void
clear_slot(const struct part *part)
{
	int fd = part->temp.fd;

	fallocate(
	    fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, slot_of(part->number), PART_SIZE_MAX);

	struct db *db = db_write(DB_METADATA, part->result == R_BUSY ? DB_OPTIONAL : DB_LAZY);
	if (sessions_summarise_parts(db, part->session).count == 0 && db_ok(db) &&
	    fcntl(fd, F_OFD_SETLK, &(struct flock){ .l_type = F_WRLCK }) == 0)
		unlinkat(tree_dir(), path_of(part->session, SLOTS).text, 0);
	db_end(db);
}

enum result
part_end(struct part *part)
{
	if (part->result == R_DONE)
		WITH_ROOM(part->result, keep_part(part));
	if (part->result != R_DONE && !part->is_aside)
		clear_slot(part);
	temp_free(&part->temp);
	return refusals_count(part->result);
}

static void
copy_part(struct writer *writer, const char *id, int64_t number)
{
	struct db *db = db_read(DB_METADATA);
	struct part_row part;
	struct stat file;

	if (!sessions_find_part(db, id, number, &part))
		db_fail(db, R_MISSING);
	if ((writer->result = db_end(db)) != R_DONE)
		return;

	struct path path = path_of(id, part.is_aside ? number : SLOTS);
	int fd = openat(tree_dir(), path.text, O_RDONLY | O_CLOEXEC);
	bool is_copied = fd != -1 && fstat(fd, &file) == 0 &&
	    file_pour(fd, part.is_aside ? 0 : slot_of(number),
	        part.is_aside ? file.st_size : part.size, writer_append, writer);
	if (!is_copied && writer->result == R_DONE)
		writer->result =
		    errno == ENOENT || errno == ENODATA ? R_MISSING : tree_fault("read", path.text);
	file_close(fd);
}

static void
begin_copy(struct writer *writer, const struct key *key, const char *id, int64_t count,
    int64_t size, const char *who)
{
	if (writer_begin(writer, key, PUT_IF_ABSENT, -1, who) == R_DONE && writer->temp.fd != -1)
		temp_count(&writer->temp,
		    size + FILE_CHUNK); /* no room is made: the parts are about to go */
	for (int64_t number = 1; number <= count && writer->result == R_DONE; number++)
		copy_part(writer, id, number);
	if (writer->result == R_DONE && writer->seal.size != size)
		writer->result = R_CUT;
}

enum result
multipart_complete(const struct project *project, const char *id, int64_t count,
    const struct sha256 *declared, const char *who)
{
	struct writer writer;
	struct key key;

	struct db *db = enter(project, id, &key);
	struct parts_summary parts = sessions_summarise_parts(db, id);
	if (count == 0 || parts.count != count || parts.last != count)
		db_fail(db, R_CUT);

	bool needs_copy =
	    parts.in_slots < count || (parts.first_short != 0 && parts.first_short < count);
	int fd = db_ok(db) && !needs_copy ? lock_slots(id, SLOTS, 0) : -1;
	enum result result = db_end(db);
	if (result != R_DONE) {
		file_close(fd);
		return result;
	}

	bool is_in_place = fd != -1 &&
	    writer_begin_with(&writer, &key, fd, path_of(id, SLOTS).text, parts.size, who);
	if (!is_in_place)
		begin_copy(&writer, &key, id, count, parts.size, who);
	writer.seal.is_declared = declared != NULL;

	/* After a failed sync, the parts themselves cannot be trusted to be on the disk. */
	result = writer_commit(&writer, declared);
	if (result == R_DONE || result == R_EXISTS || result == R_MISMATCH ||
	    (is_in_place && result != R_BUSY))
		reclaim_session(id);
	return result;
}
