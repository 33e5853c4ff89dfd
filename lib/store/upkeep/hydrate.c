#include "store/upkeep/transfer.h"

#include <stdlib.h>

#include "base/text.h"
#include "log.h"
#include "store/objects/artifact.h"
#include "store/objects/entry.h"
#include "store/space/space.h"
#include "store/upkeep/runner.h"

static step_fn find;

static enum result
read_file(struct task *task, struct artifact *remote)
{
	/* What would fill the cache by itself goes on being served from S3. */
	if (task->seal.size > space_measure().bytes.target)
		return R_TOO_LARGE;

	struct writer *writer = xmalloc(sizeof(*writer));
	if (keep_begin(writer, remote->key, &task->seal, task->transfer.ticket) == R_DONE) {
		enum result result =
		    artifact_read(remote, 0, task->seal.size, writer_append, writer);

		writer->result = writer->result ?: result;
	}

	enum result result = writer_seal(writer, NULL);
	if (result == R_DONE) {
		task->writer = writer;
	} else {
		writer_free(writer);
		free(writer);
	}
	return result;
}

static enum result
read_entry(struct task *task, struct artifact *remote)
{
	struct buf object = { 0 };

	enum result result = task->seal.size <= ENTRY_OBJECT_MAX
	    ? artifact_read(remote, 0, task->seal.size, buf_sink, &object)
	    : R_TOO_LARGE;
	if (result == R_DONE)
		result = entry_import(&object, remote->key, &task->seal, task->transfer.ticket);
	buf_free(&object);
	return result;
}

static enum result
again_if_wrong(struct task *task, enum result result)
{
	return result == R_MISMATCH && ++task->mismatches < REMOTE_MISMATCHES_MAX ? find(task)
	                                                                          : result;
}

/* From the reply, if that has the body, and otherwise from S3. */
static enum result
read_object(struct task *task)
{
	const struct key *key = &task->transfer.key;
	struct artifact remote = { key, TIER_S3, task->seal, .fd = -1, .remote = task->object,
		.body = task->call.reply.data };
	enum result result = (key_is_entry(key) ? read_entry : read_file)(task, &remote);

	http_free(&task->call);
	task->bytes = result == R_DONE ? task->seal.size : 0;
	return again_if_wrong(task, result);
}

static enum result
after_find(struct task *task)
{
	enum result result =
	    remote_read_reply(&task->call, &task->transfer.key, &task->seal, &task->object);

	if (result == R_TOO_LARGE) {
		task->known.seal.size = INT64_MAX;
		return find(task);
	}
	if (result != R_DONE)
		return again_if_wrong(task, result);
	if (index_has_outlived(&task->known, &task->seal))
		return R_MISSING;
	return remote_has_body(&task->call) ? read_object(task) : task_thread(task, read_object);
}

static enum result
find(struct task *task)
{
	http_free(&task->call);
	remote_prepare_find(&task->call, &task->transfer.key,
	    task->known.seal.size > ARTIFACT_SMALL ? 0 : ARTIFACT_SMALL);
	return task_call(task, after_find);
}

static enum result
begin(struct task *task)
{
	const struct key *key = &task->transfer.key;
	enum result result = index_look_up(key, &task->known);

	if (result != R_DONE)
		return result;
	return remote_is_current(&task->known) && !artifact_has_file(key) ? find(task) : R_EXISTS;
}

/* Publishes the first task's file, with the others of its project. */
static void
publish_project(struct task **tasks, size_t count)
{
	struct project project = key_project(&tasks[0]->transfer.key);
	struct writer *writers = xmalloc(count * sizeof(*writers));
	struct task **owners = xmalloc(count * sizeof(struct task *));
	size_t files = 0;

	for (size_t i = 0; i < count; i++) {
		struct project its = key_project(&tasks[i]->transfer.key);

		if (tasks[i]->writer == NULL || !text_equal(its.name, project.name))
			continue;
		owners[files] = tasks[i];
		writers[files++] = *tasks[i]->writer;
		free(tasks[i]->writer);
		tasks[i]->writer = NULL;
	}
	writer_publish(writers, files);
	for (size_t i = 0; i < files; i++) {
		owners[i]->result = writers[i].result;
		writer_free(&writers[i]);
	}
	free(owners);
	free(writers);
}

/* It is not needed, not there, or cannot be kept: there is nothing to try again. */
static bool
is_given_up(const struct task *task)
{
	enum result result = task->result;

	return result != R_DONE && result != R_BUSY && result != R_TIMEOUT && result != R_FAILED;
}

static void
give_up(struct db *db, const struct task *task)
{
	const struct key *key = &task->transfer.key;

	if (transfers_finish(db, key, task->transfer.ticket) && task->result == R_MISMATCH) {
		log_error("%s is damaged in S3; it will be deleted there", key->path);
		metrics_count(COUNT_ERROR_DAMAGED);
		index_outdate(db, key);
	}
}

static void
commit(struct task **tasks, size_t count)
{
	struct db *db = NULL;

	for (size_t i = 0; i < count; i++)
		if (tasks[i]->writer != NULL)
			publish_project(tasks + i, count - i);
	for (size_t i = 0; i < count; i++) {
		if (is_given_up(tasks[i]) && db == NULL)
			db = db_write(DB_METADATA, DB_LAZY);
		if (is_given_up(tasks[i]))
			give_up(db, tasks[i]);
	}

	enum result result = db != NULL ? db_end(db) : R_DONE;
	for (size_t i = 0; i < count; i++) {
		if (is_given_up(tasks[i])) {
			tasks[i]->result = result;
			tasks[i]->bytes = 0;
		}
	}
}

enum result
hydrate_all(bool is_once, progress_fn *go_on)
{
	enum result result = transfers_add_downloads(DB_LAZY);

	return result == R_DONE && s3_is_configured()
	    ? runner_run(&(struct transfer_kind){ DOWNLOAD, begin, commit }, is_once, go_on)
	    : result;
}

bool
hydrate_is_due(void)
{
	return s3_is_configured() && runner_has_work(DOWNLOAD);
}
