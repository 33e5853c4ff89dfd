/* json-c, made strict and bounded. Every function here takes a NULL object as absent. */
#ifndef LARDER_JSON_H
#define LARDER_JSON_H

#include "base/buf.h"

#include <json-c/json.h>

#define JSON_DEPTH_MAX 16

/* The object that `text` holds, for json_object_put to free; NULL for anything else. */
json_object *json_parse(const char *text, size_t size);

/* A member of this type, or NULL. */
json_object *json_member(json_object *object, const char *name, json_type type);

/* A string with no NUL in it, or NULL. */
const char *json_text(json_object *value);
const char *json_member_text(json_object *object, const char *name);

/* 0 for anything but an array. */
size_t json_length(json_object *array);

void json_set_text(json_object *object, const char *name, const char *text);
void json_set_number(json_object *object, const char *name, int64_t number);

/* Adds `value` to `object`, which then owns it, and returns it. */
json_object *json_set(json_object *object, const char *name, json_object *value);
json_object *json_append(json_object *array, json_object *value);

/* Appends the compact form of `value`, and frees it. */
void json_finish(struct buf *to, json_object *value);

#endif
