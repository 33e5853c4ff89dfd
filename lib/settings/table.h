/* The one table that defines every setting, and the reading of a value by its type. */
#ifndef LARDER_SETTINGS_TABLE_H
#define LARDER_SETTINGS_TABLE_H

#include "settings/settings.h"

enum setting_type {
	SETTING_TEXT,
	SETTING_SECRET, /* never shown; may be read from NAME_FILE */
	SETTING_PEM,    /* the text or a path; may be read from NAME_FILE */
	SETTING_WORD,
	SETTING_PREFIX, /* words joined by slashes */
	SETTING_PROJECT,
	SETTING_SCOPES, /* a list of accounts and projects */
	SETTING_HOST,
	SETTING_HOSTS, /* a list, in which "*." stands for any subdomain */
	SETTING_URL,
	SETTING_URL_PATH,
	SETTING_FLAG,
	SETTING_NUMBER,
	SETTING_SIZE,
	SETTING_DURATION,
	SETTING_PERCENT,
	SETTING_CHOICE,
};

/* A key, its secret and its token are one set, so each row follows the one above it. */
enum setting_tie {
	TIE_NONE,
	TIE_SPELLING, /* read by its alias if that row was, and otherwise by its name */
	TIE_PLACE, /* and an alias counts only beside that row's, in the file or the environment */
};

struct setting {
	const char *name;
	enum setting_type type;
	void *field;
	const char *preset;
	const char *least, *most; /* written as a user would */
	const char *choices;      /* separated by ", " in the order of their numbers */
	const char *alias;        /* read if `name` is set nowhere */
	enum setting_tie tie;
};

extern const struct setting setting_table[];
extern const size_t setting_count;

/* What was loaded for a setting, which may be its default; NULL if it has neither. */
const char *setting_text(const struct setting *setting);

/* The file that a secret or a PEM was loaded from, or NULL. */
const char *setting_file(const struct setting *setting);

/* Settings of a Tuist cache node, or of other programs, that mean nothing here. */
bool setting_is_foreign(const char *name);

/* Stores `text`, which it may change and keep, in its field. On false, fills `allowed`. */
bool setting_assign(const struct setting *setting, char *text, struct buf *allowed);

#endif
