#include "base/json.h"

#include <limits.h>
#include <string.h>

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
