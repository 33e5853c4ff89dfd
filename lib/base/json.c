#include "base/json.h"

#include <limits.h>
#include <string.h>

/* What json-c allocates for each, rounded up. A byte is in its tokener's buffer and in a string. */
#define COST_OF_OBJECT 900
#define COST_OF_ARRAY 450
#define COST_OF_VALUE 96
#define COST_OF_NAME 160
#define COST_OF_BYTE 2

#define ITEM_PREFIX "{\"\":["

json_object *
json_parse(const char *text, size_t size)
{
	if (size == 0 || size > INT_MAX)
		return NULL;

	json_tokener *tokener = xcheck(json_tokener_new_ex(JSON_DEPTH_MAX));
	json_tokener_set_flags(tokener, JSON_TOKENER_STRICT | JSON_TOKENER_VALIDATE_UTF8);
	json_object *object = json_tokener_parse_ex(tokener, text, (int)size);

	if (!json_object_is_type(object, json_type_object) ||
	    json_tokener_get_parse_end(tokener) != size) {
		json_object_put(object);
		object = NULL;
	}
	json_tokener_free(tokener);
	return object;
}

/* Returns whether the byte is outside all strings. json-c takes names in single quotes too. */
static bool
lex(struct json_cost *cost, char byte)
{
	cost->bytes += COST_OF_BYTE;
	if (cost->quote != 0) {
		if (byte == cost->quote && !cost->is_escaped)
			cost->quote = 0;
		cost->is_escaped = byte == '\\' && !cost->is_escaped;
		return false;
	}
	if (byte == '"' || byte == '\'')
		cost->quote = byte;
	cost->bytes += byte == '{' ? COST_OF_OBJECT
	    : byte == '['          ? COST_OF_ARRAY
	    : byte == ','          ? COST_OF_VALUE
	    : byte == ':'          ? COST_OF_NAME
	                           : 0;
	return cost->quote == 0;
}

bool
json_cost_add(void *cost, const void *text, size_t size)
{
	for (size_t i = 0; i < size; i++)
		lex(cost, ((const char *)text)[i]);
	return true;
}

static json_object *
parse_within_limit(struct json_filter *filter, const struct buf *text)
{
	struct json_cost cost = { 0 };

	json_cost_add(&cost, text->data, text->size);
	filter->is_too_large |= cost.bytes > filter->cost_max;
	return filter->is_too_large ? NULL : json_parse(text->data, text->size);
}

/* The item is parsed inside an array of its own, which is empty if there was only white space. */
static void
end_item(struct json_filter *filter, bool is_last)
{
	buf_puts(&filter->item, "]}");

	json_object *wrapper = parse_within_limit(filter, &filter->item);
	json_object *list = json_member(wrapper, "", json_type_array);
	if (json_length(list) == 0) {
		filter->is_malformed |= list == NULL || !is_last || filter->has_read_item;
	} else {
		json_object *item = json_object_array_get_idx(list, 0);

		if (filter->shrink(filter->arg, &item)) {
			buf_puts(&filter->kept, filter->has_kept_item ? "," : "");
			json_finish(&filter->kept, json_object_get(item));
			filter->has_kept_item = true;
		}
	}
	json_object_put(wrapper);
	filter->has_read_item = true;
	buf_truncate(&filter->item, strlen(ITEM_PREFIX));
}

static void
filter_byte(struct json_filter *filter, char byte)
{
	bool is_syntax = lex(&filter->lexer, byte);

	if (filter->depth == 0) {
		buf_add(&filter->kept, &byte, 1);
		if (is_syntax && byte == '[') {
			filter->depth = 1;
			filter->has_read_item = filter->has_kept_item = false;
			buf_truncate(&filter->item, 0);
			buf_puts(&filter->item, ITEM_PREFIX);
		}
		return;
	}
	if (is_syntax)
		filter->depth += (byte == '[' || byte == '{') - (byte == ']' || byte == '}');
	if (filter->depth == 0) {
		end_item(filter, true);
		buf_add(&filter->kept, &byte, 1);
	} else if (is_syntax && byte == ',' && filter->depth == 1) {
		end_item(filter, false);
	} else {
		buf_add(&filter->item, &byte, 1);
	}
}

bool
json_filter_add(void *arg, const void *text, size_t size)
{
	struct json_filter *filter = arg;

	if (filter->shrink == NULL)
		buf_add(&filter->kept, text, size);
	else
		for (size_t i = 0; i < size && !filter->is_malformed; i++)
			filter_byte(filter, ((const char *)text)[i]);
	filter->is_too_large |=
	    (int64_t)(filter->kept.size + filter->item.size) * COST_OF_BYTE > filter->cost_max;
	return !filter->is_too_large;
}

json_object *
json_filter_end(struct json_filter *filter)
{
	buf_free(&filter->item);

	json_object *object =
	    filter->is_malformed ? NULL : parse_within_limit(filter, &filter->kept);
	buf_free(&filter->kept);
	return object;
}

json_object *
json_member(json_object *object, const char *name, json_type type)
{
	json_object *member = json_object_object_get(object, name);

	return json_object_is_type(member, type) ? member : NULL;
}

const char *
json_text(json_object *value)
{
	if (!json_object_is_type(value, json_type_string))
		return NULL;

	const char *text = json_object_get_string(value);
	return strlen(text) == (size_t)json_object_get_string_len(value) ? text : NULL;
}

const char *
json_member_text(json_object *object, const char *name)
{
	return json_text(json_object_object_get(object, name));
}

size_t
json_length(json_object *array)
{
	return json_object_is_type(array, json_type_array) ? json_object_array_length(array) : 0;
}

json_object *
json_set(json_object *object, const char *name, json_object *value)
{
	return xcheck(json_object_object_add(xcheck(object), name, value) == 0 ? value : NULL);
}

json_object *
json_append(json_object *array, json_object *value)
{
	return xcheck(json_object_array_add(xcheck(array), value) == 0 ? value : NULL);
}

void
json_set_text(json_object *object, const char *name, const char *text)
{
	json_set(object, name, json_object_new_string(text));
}

void
json_set_number(json_object *object, const char *name, int64_t number)
{
	json_set(object, name, json_object_new_int64(number));
}

void
json_finish(struct buf *to, json_object *value)
{
	size_t size;
	const char *text = json_object_to_json_string_length(
	    value, JSON_C_TO_STRING_PLAIN | JSON_C_TO_STRING_NOSLASHESCAPE, &size);

	buf_add(to, xcheck((void *)text), size);
	json_object_put(value);
}
