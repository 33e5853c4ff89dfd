/* Finding each setting's text, and checking the settings against one another. */
#include "settings/settings.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>

#include "base/file.h"
#include "base/text.h"
#include "settings/envfile.h"
#include "settings/table.h"

#define NAME_LENGTH_MAX 64

/* An unknown name this close to a known one is taken for a typo, and stops start-up. */
#define TYPO_DISTANCE 2

/* Where a setting's text was found. */
struct source {
	char name[NAME_LENGTH_MAX];
	const char *text;
	int line; /* 0 for the environment */
	bool names_file, is_alias;
};

static const char *loaded_path;
static struct envfile file;
static struct source *sources; /* by row of the table */
static struct buf *texts;      /* by row: the memory that `settings` points into */

const char *
settings_path(void)
{
	return loaded_path;
}

const char *
setting_text(const struct setting *setting)
{
	const char *text = texts[setting - setting_table].data;

	return text != NULL ? text + strspn(text, " \t") : NULL;
}

const char *
setting_file(const struct setting *setting)
{
	const struct source *source = &sources[setting - setting_table];
	const char *text = setting_text(setting);

	if (setting->type == SETTING_PEM && text != NULL && text[0] == '/')
		return text;
	return source->names_file ? source->text : NULL;
}

static bool
takes_file(const struct setting *setting)
{
	return setting->type == SETTING_SECRET || setting->type == SETTING_PEM;
}

/* The names a setting goes by, in order of precedence; false when they run out. */
static bool
spelling(const struct setting *setting, int number, struct source *source)
{
	int forms = takes_file(setting) ? 2 : 1;
	const char *name = number < forms ? setting->name : setting->alias;

	*source = (struct source){ .names_file = number % forms == 1, .is_alias = number >= forms };
	return name != NULL && number < 2 * forms &&
	    text_format(source->name, sizeof(source->name), "%s%s", name,
	        source->names_file ? "_FILE" : "");
}

static bool
find_in_environment(const struct setting *setting, bool by_alias, struct source *source)
{
	for (int i = 0; spelling(setting, i, source); i++)
		if (source->is_alias == by_alias && (source->text = getenv(source->name)) != NULL &&
		    *source->text != '\0')
			return true;
	return false;
}

static bool
find_in_file(const struct setting *setting, bool by_alias, struct source *source)
{
	const char *override = getenv(setting->name);

	/* An empty value in the environment hides the file's. */
	if (override != NULL && *override == '\0')
		return false;
	for (int i = 0; spelling(setting, i, source); i++) {
		for (size_t e = 0; source->is_alias == by_alias && e < file.count; e++) {
			if (text_equal(file.entries[e].name, source->name)) {
				source->text = file.entries[e].value;
				source->line = file.entries[e].line;
			}
		}
		if (source->text != NULL && *source->text != '\0')
			return true;
	}
	return false;
}

static bool
find(const struct setting *setting, bool by_alias, struct source *source)
{
	return find_in_environment(setting, by_alias, source) ||
	    find_in_file(setting, by_alias, source);
}

static void
find_source(const struct setting *setting, struct source *source)
{
	bool is_found;

	if (setting->tie == TIE_NONE)
		is_found = find(setting, false, source) || find(setting, true, source);
	else if (!source[-1].is_alias || setting->tie == TIE_SPELLING)
		is_found = find(setting, source[-1].is_alias, source);
	else if (source[-1].line > 0)
		is_found = find_in_file(setting, true, source);
	else
		is_found = find_in_environment(setting, true, source);
	if (!is_found)
		spelling(setting, 0, source);
}

static const struct source *
source_of(const void *field)
{
	size_t row = 0;

	while (setting_table[row].field != field)
		row++;
	return &sources[row];
}

/* Starts an error message with the place and name of the setting that fills `field`. */
static void
blame(struct buf *error, const void *field)
{
	const struct source *source = source_of(field);

	if (source->line > 0)
		buf_printf(error, "%s:%d: ", loaded_path, source->line);
	else if (source->text != NULL)
		buf_puts(error, "environment: ");
	buf_puts(error, source->name);
}

static bool
load_row(size_t row, struct buf *error)
{
	const struct setting *setting = &setting_table[row];
	struct source *source = &sources[row];
	struct buf *text = &texts[row], allowed = { 0 };

	find_source(setting, source);
	if (source->text == NULL && setting->preset == NULL)
		return true;
	if (source->text == NULL || !source->names_file) {
		buf_puts(text, source->text != NULL ? source->text : setting->preset);
	} else if (!envfile_load_text(text, source->text) || text->size == 0) {
		const char *cause =
		    text->data != NULL && text->size == 0 ? "it is empty" : strerror(errno);

		blame(error, setting->field);
		buf_printf(error, ": cannot read %s: %s", source->text, cause);
		return false;
	}

	char *value = text_trim(text->data);
	bool assigned = *value != '\0' ? setting_assign(setting, value, &allowed) : false;
	if (!assigned) {
		blame(error, setting->field);
		buf_printf(
		    error, " must be %s", *value != '\0' ? buf_text(&allowed) : "more than blanks");
		if (!takes_file(setting) && strchr(value, '@') == NULL)
			buf_printf(error, ", not \"%s\"", value);
	}
	buf_free(&allowed);
	return assigned;
}

/* Levenshtein distance, ignoring case. `known` is shorter than NAME_LENGTH_MAX. */
static int64_t
distance(const char *name, const char *known)
{
	int64_t row[NAME_LENGTH_MAX];
	size_t length = strlen(known);

	for (size_t k = 0; k <= length; k++)
		row[k] = (int64_t)k;
	for (; *name != '\0'; name++) {
		int64_t diagonal = row[0]++;

		for (size_t k = 1; k <= length; k++) {
			int64_t replace =
			    diagonal + (toupper((unsigned char)*name) != toupper(known[k - 1]));

			diagonal = row[k];
			row[k] = min64(replace, min64(row[k], row[k - 1]) + 1);
		}
	}
	return row[length];
}

static bool
is_known(const char *name)
{
	struct source known;

	for (size_t row = 0; row < setting_count; row++)
		for (int i = 0; spelling(&setting_table[row], i, &known); i++)
			if (text_equal(name, known.name))
				return true;
	return false;
}

static int64_t
find_nearest(const char *name, struct source *nearest)
{
	int64_t least = INT64_MAX, length = (int64_t)strlen(name);
	struct source known;

	for (size_t row = 0; row < setting_count; row++) {
		for (int i = 0; spelling(&setting_table[row], i, &known); i++) {
			/* The distance is at least the difference in length. */
			if (llabs(length - (int64_t)strlen(known.name)) >= least)
				continue;

			int64_t steps = distance(name, known.name);
			if (steps < least) {
				least = steps;
				*nearest = known;
			}
		}
	}
	return least;
}

static bool
check_names(struct buf *error, struct buf *notice)
{
	for (const struct envfile_entry *e = file.entries;
	     e != NULL && e < file.entries + file.count; e++) {
		if (is_known(e->name))
			continue;

		struct source nearest = { 0 };
		int64_t steps = find_nearest(e->name, &nearest);
		bool is_foreign = setting_is_foreign(e->name);

		if (steps <= TYPO_DISTANCE && !is_foreign) {
			buf_printf(error, "%s:%d: unknown setting %s; did you mean %s?",
			    loaded_path, e->line, e->name, nearest.name);
			return false;
		}
		if (notice->size == 0)
			buf_printf(notice, "%s: ignoring settings that mean nothing here: %s",
			    loaded_path, e->name);
		else
			buf_printf(notice, ", %s", e->name);
		if (!is_foreign && steps <= (int64_t)strlen(e->name) * 2 / 5)
			buf_printf(notice, " (line %d; did you mean %s?)", e->line, nearest.name);
		else if (!is_foreign)
			buf_printf(notice, " (line %d)", e->line);
	}
	return true;
}

static bool
check_together(struct buf *error)
{
	const struct settings *s = &settings;
	bool has_role = s->web_identity_token_file || s->container_full_uri ||
	    s->container_relative_uri || s->s3_instance_role;
	const char *encryption = s->s3_server_side_encryption;
	bool uses_kms = text_equal(encryption, "aws:kms") || text_equal(encryption, "aws:kms:dsse");
	const struct {
		bool is_broken;
		const void *field;
		const char *complaint;
	} rules[] = {
		{ s->disk_target_percent >= s->disk_high_watermark_percent, &s->disk_target_percent,
		    "must be below DISK_HIGH_WATERMARK_PERCENT" },
		{ !text_equal(s->cas_directory, "cas") && !text_equal(s->cas_directory, "xcode"),
		    &s->cas_directory, "must be cas or xcode" },
		{ s->s3_xcode_cache_bucket && !s->s3_bucket, &s->s3_xcode_cache_bucket,
		    "needs S3_BUCKET" },
		{ s->key_value_shared && !s->s3_bucket, &s->key_value_shared, "needs S3_BUCKET" },
		{ s->cluster_sync_interval > 0 && !s->s3_bucket, &s->cluster_sync_interval,
		    "needs S3_BUCKET" },
		{ s->s3_bucket && !s->s3_endpoint && !s->s3_host, &s->s3_bucket,
		    "needs S3_ENDPOINT or S3_HOST" },
		{ s->s3_bucket && s->s3_access_key_id && !s->s3_secret_access_key,
		    &s->s3_access_key_id,
		    source_of(&s->s3_access_key_id)->is_alias ? "needs AWS_SECRET_ACCESS_KEY"
		                                              : "needs S3_SECRET_ACCESS_KEY" },
		{ encryption && !uses_kms && !text_equal(encryption, "AES256"),
		    &s->s3_server_side_encryption, "must be AES256, aws:kms or aws:kms:dsse" },
		{ s->s3_kms_key_id && !uses_kms, &s->s3_kms_key_id,
		    "needs S3_SERVER_SIDE_ENCRYPTION=aws:kms" },
		{ s->s3_bucket && !s->s3_access_key_id && !has_role, &s->s3_bucket,
		    "needs S3_ACCESS_KEY_ID and S3_SECRET_ACCESS_KEY, or a role (S3_INSTANCE_ROLE=true on EC2)" },
		{ s->s3_bucket && s->web_identity_token_file && !s->role_arn,
		    &s->web_identity_token_file, "needs AWS_ROLE_ARN" },
		{ s->oauth_client_id && (!s->oauth_client_secret || !s->server_url),
		    &s->oauth_client_id, "needs OAUTH_CLIENT_SECRET and SERVER_URL" },
		{ s->oauth_client_secret && !s->oauth_client_id, &s->oauth_client_secret,
		    "needs OAUTH_CLIENT_ID" },
	};

	for (size_t i = 0; i < COUNT(rules); i++) {
		if (rules[i].is_broken) {
			blame(error, rules[i].field);
			buf_printf(error, " %s", rules[i].complaint);
			return false;
		}
	}
	return true;
}

static bool
read_file(const char *path, struct buf *error)
{
	struct buf text = { 0 };

	loaded_path = path != NULL ? path : SETTINGS_INSTALLED;
	if (file_load(&text, AT_FDCWD, loaded_path, 4 * MiB)) {
		if (!envfile_parse(&file, text.data, text.size))
			buf_printf(error, "%s:%d: %s", loaded_path, file.fault_line, file.fault);
	} else if (path == NULL && errno == ENOENT) {
		loaded_path = NULL;
	} else {
		buf_printf(error, "cannot read %s: %s", loaded_path, strerror(errno));
	}
	buf_free(&text);
	return error->size == 0;
}

static void
forget(void)
{
	for (size_t row = 0; texts != NULL && row < setting_count; row++)
		buf_free(&texts[row]);
	free(texts);
	free(sources);
	envfile_free(&file);
	settings = (struct settings){ 0 };
}

bool
settings_load(const char *path, struct buf *error, struct buf *notice)
{
	forget();
	sources = xcalloc(setting_count, sizeof(*sources));
	texts = xcalloc(setting_count, sizeof(*texts));
	if (!read_file(path, error) || !check_names(error, notice))
		return false;
	for (size_t row = 0; row < setting_count; row++)
		if (!load_row(row, error))
			return false;
	return check_together(error);
}
