#include "store/bucket/announcements.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "base/json.h"
#include "base/text.h"
#include "log.h"
#include "settings/settings.h"

/* No account's name starts with a dot, so no project can read or write here. */
#define FOLDER ".larder/removals/"
#define FORMAT 1
#define READ_AT_ONCE 16

struct announcement_name
announcements_mark(int64_t time)
{
	struct announcement_name name;

	text_format(name.text, sizeof(name.text), FOLDER "%015" PRId64, max64(time, 0));
	return name;
}

static void
pack(struct buf *to, const struct removal *removals, size_t count)
{
	json_object *top = xcheck(json_object_new_object());

	json_set_number(top, "format", FORMAT);

	json_object *list = json_set(top, "removals", json_object_new_array());
	for (const struct removal *removal = removals; removal < removals + count; removal++) {
		json_object *item = json_append(list, json_object_new_object());

		json_set_number(item, "id", removal->id);
		json_set_text(item, "path", removal->selection.path);
		json_set_text(item, "writer", removal->selection.writer);
		json_set_number(item, "since_ns", removal->selection.since_ns);
		json_set_number(item, "until_ns", removal->selection.until_ns);
		json_set_text(item, "by", removal->made_by);
	}
	json_finish(to, top);
}

enum result
announcements_write(struct announcement_name *name, const struct removal *removals, size_t count)
{
	struct http_call call = { .timeout = settings.s3_lookup_timeout };
	struct buf text = { 0 };

	pack(&text, removals, count);
	text_format(name->text, sizeof(name->text), "%s-%016" PRIx64 ".json",
	    announcements_mark(clock_wall()).text, random_id());

	enum result result = s3_call(&call,
	    &(struct s3_request){ "PUT", settings.s3_bucket, name->text,
	        .headers = { { "content-type", "application/json" } },
	        .body = { .data = text.data, .size = (int64_t)text.size } });
	http_free(&call);
	buf_free(&text);
	return result;
}

enum result
announcements_list(struct s3_page *page, int64_t time)
{
	return s3_list_after(page, settings.s3_bucket, FOLDER, announcements_mark(time).text,
	    settings.s3_lookup_timeout);
}

static int64_t
number_in(json_object *object, const char *name)
{
	json_object *member = json_member(object, name, json_type_int);

	return member != NULL ? json_object_get_int64(member) : -1;
}

static bool
copy_member(char *to, size_t room, json_object *object, const char *name)
{
	const char *text = json_member_text(object, name);

	return text != NULL && text_copy(to, room, text) && text_is_printable(to);
}

/* Whoever can write to the bucket can remove anything in the store, but nothing outside it. */
static bool
is_in_a_project(const struct selection *selection)
{
	struct project named = selection_project(selection), project;
	const char *path = selection->path;

	return selection_key(selection, &(struct key){ 0 }) ||
	    (project_parse(&project, named.name) && text_equal(project.name, named.name) &&
	        path[strlen(path) - 1] == '/' && strstr(path, "/../") == NULL &&
	        strstr(path, "/./") == NULL && strstr(path, "//") == NULL);
}

static bool
unpack(struct removal *removal, json_object *item)
{
	struct selection *selection = &removal->selection;

	*removal = (struct removal){ .id = number_in(item, "id"), .owes_node = true };
	selection->since_ns = number_in(item, "since_ns");
	selection->until_ns = number_in(item, "until_ns");
	return removal->id >= 0 && selection->since_ns >= 0 && selection->until_ns >= 0 &&
	    selection->until_ns / NS_PER_MS < clock_wall() + CLOCK_SLACK &&
	    copy_member(selection->path, sizeof(selection->path), item, "path") &&
	    copy_member(selection->writer, sizeof(selection->writer), item, "writer") &&
	    copy_member(removal->made_by, sizeof(removal->made_by), item, "by") &&
	    is_in_a_project(selection);
}

static enum result
take_reply(const struct http_call *call, const char *name, announcement_fn *take)
{
	enum result result =
	    s3_outcome(call, &(struct s3_request){ "GET", settings.s3_bucket, name });

	if (result != R_DONE)
		return result == R_MISSING ? take(name, NULL, 0) : result;

	json_object *top = json_parse(buf_text(&call->reply), call->reply.size);
	json_object *list = json_member(top, "removals", json_type_array);
	size_t given = json_length(list), count = 0;
	struct removal *removals = xmalloc(ANNOUNCED_AT_ONCE * sizeof(*removals));

	for (size_t i = 0; i < given && count < ANNOUNCED_AT_ONCE; i++)
		count += unpack(&removals[count], json_object_array_get_idx(list, i));
	if (number_in(top, "format") > FORMAT) {
		log_error("%s in the bucket is from a newer Larder; upgrade this node", name);
		result = R_FAILED;
	} else {
		if (list == NULL || count < given)
			log_error(
			    "%s in the bucket is malformed; what cannot be read of it is ignored",
			    name);
		result = take(name, removals, count);
	}
	free(removals);
	json_object_put(top);
	return result;
}

enum result
announcements_read(char *const *names, size_t count, announcement_fn *take)
{
	struct http_call *calls = xmalloc(READ_AT_ONCE * sizeof(*calls));
	enum result worst = R_DONE;

	for (size_t at = 0, some; at < count && (worst == R_DONE || worst == R_FAILED);
	     at += some) {
		some = (size_t)min64((int64_t)(count - at), READ_AT_ONCE);
		for (size_t i = 0; i < some; i++) {
			calls[i] = (struct http_call){ .timeout = settings.s3_lookup_timeout };
			s3_prepare(&calls[i],
			    &(struct s3_request){ "GET", settings.s3_bucket, names[at + i] });
		}
		http_run(calls, some);
		for (size_t i = 0; i < some; i++) {
			worst = take_reply(&calls[i], names[at + i], take) ?: worst;
			http_free(&calls[i]);
		}
	}
	free(calls);
	return worst;
}

enum result
announcements_delete_before(int64_t time)
{
	struct announcement_name mark = announcements_mark(time);
	struct s3_page page = { 0 };
	enum result result;
	size_t old;

	do {
		result = s3_list(&page, settings.s3_bucket, FOLDER);
		for (old = 0; result == R_DONE && old < page.count &&
		     text_after(page.keys[old], FOLDER) != NULL &&
		     strcmp(page.keys[old], mark.text) < 0;)
			old++;
		result = result ?: s3_delete_many(settings.s3_bucket, page.keys, old);
	} while (result == R_DONE && old == page.count && page.token.size > 0);
	s3_page_free(&page);
	return result;
}
