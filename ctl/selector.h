/* What ls and rm are about: their arguments, and the keys as each tool prints them. */
#ifndef LARDER_SELECTOR_H
#define LARDER_SELECTOR_H

#include "store/upkeep/sweep.h"

#define SELECTIONS_MAX 40

/* A key may be any tool's, and a tool may have several folders. */
struct selector {
	struct project project;
	const char *key; /* or NULL */
	bool has_tool, has_filter;
	struct selection selections[SELECTIONS_MAX];
	size_t count;
};

/* Takes all the arguments that are left, or exits. Then opens the store. */
void selector_start(struct selector *selector, char **args, const char *command);

/* An item in the terms of its tool. selector_start takes both back. */
struct label {
	char tool[KEY_NAME_MAX + 1], key[KEY_MAX];
};

struct label selector_label(const struct item *item);

/* Prints what is selected, newest first, or exits. Returns how much that is. */
size_t ls_print(const struct selector *selector, bool is_json);

#endif
