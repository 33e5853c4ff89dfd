/* json-c, made strict and bounded. Every function here takes a NULL object as absent. */
#ifndef LARDER_JSON_H
#define LARDER_JSON_H

#include "base/buf.h"

#include <json-c/json.h>

#define JSON_DEPTH_MAX 16

/* The object that `text` holds, for json_object_put to free; NULL for anything else. */
json_object *json_parse(const char *text, size_t size);

/*
 * An upper estimate of the memory that parsing a text takes, which can be 300 times its size.
 * Starts zeroed.
 */
struct json_cost {
	int64_t bytes;
	char quote; /* of the string that the text so far ends in, or 0 */
	bool is_escaped;
};

/* A sink_fn. */
bool json_cost_add(void *cost, const void *text, size_t size);

/* Returns false to drop an item. Otherwise `*item`, which it may point at a part, is kept. */
typedef bool json_shrink_fn(void *arg, json_object **item);

/*
 * Parses a text that arrives in pieces, in at most `cost_max` of memory. With `shrink`, the items
 * of each outermost array are parsed one at a time, and only what it keeps of them counts.
 */
struct json_filter {
	json_shrink_fn *shrink;
	void *arg;
	int64_t cost_max;
	bool is_too_large;

	/* json.c's own. */
	struct json_cost lexer;
	struct buf kept, item;
	int64_t depth; /* of brackets, from the outermost array on */
	bool is_malformed, has_read_item, has_kept_item;
};

/* A sink_fn. */
bool json_filter_add(void *filter, const void *text, size_t size);

/* As json_parse. Frees what the filter holds. */
json_object *json_filter_end(struct json_filter *filter);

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
