/* A settings file: its entries survive being quoted, and what loads is within its bounds. */
#include "fuzz.h"

#include <sys/mman.h>
#include <unistd.h>

#include "settings/envfile.h"
#include "settings/settings.h"

static int scratch;
static char scratch_path[32];

int
LLVMFuzzerInitialize(int *argc, char ***argv)
{
	scratch = memfd_create("settings", 0);
	text_format(scratch_path, sizeof(scratch_path), "/proc/self/fd/%d", scratch);
	return 0;
}

static void
check_quoted(const struct envfile_entry *entry)
{
	struct buf line = { 0 };
	struct envfile file;

	buf_printf(&line, "%s=\"", entry->name);
	for (const char *at = entry->value; *at != '\0'; at++)
		buf_printf(&line, "%s%c", *at == '"' || *at == '\\' ? "\\" : "", *at);
	buf_puts(&line, "\"");

	bool is_parsed = envfile_parse(&file, line.data, line.size);
	assert(is_parsed && file.count == 1);
	assert(text_equal(file.entries->name, entry->name));
	assert(text_equal(file.entries->value, entry->value));
	envfile_free(&file);
	buf_free(&line);
}

/* The fuzzer must not choose files of this machine to be read. */
static bool
may_name_file(const struct envfile_entry *entry)
{
	return strstr(entry->name, "_FILE") != NULL ||
	    ((strstr(entry->name, "_PEM") != NULL || strstr(entry->name, "PUBLIC_KEY") != NULL) &&
	        strchr(entry->value, '/') != NULL);
}

static void
check_loaded(const uint8_t *data, size_t size)
{
	struct buf error = { 0 }, notice = { 0 };
	const struct settings *s = &settings;

	if (ftruncate(scratch, 0) == -1 || pwrite(scratch, data, size, 0) != (ssize_t)size)
		abort();
	if (settings_load(scratch_path, &error, &notice)) {
		assert(error.size == 0 && text_is_printable(s->storage_dir));
		assert(s->fcgi_processes >= 1 && s->fcgi_processes <= 64);
		assert(s->max_artifact_size > 0 && s->auth_success_ttl >= 0);
		assert(s->disk_target_percent >= 0 && s->disk_high_watermark_percent <= 100 &&
		    s->disk_target_percent < s->disk_high_watermark_percent);
		assert(s->log_level >= 0 && s->log_level <= 3);
		assert(strchr(s->cas_directory, '/') == NULL && s->cas_directory[0] != '.');
		assert(s->server_url == NULL || text_after(s->server_url, "http") != NULL);
		assert(s->s3_bucket == NULL || s->s3_endpoint != NULL || s->s3_host != NULL);
	} else {
		assert(error.size > 0);
	}
	buf_free(&error);
	buf_free(&notice);
}

int
LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct envfile file;
	bool is_parsed = envfile_parse(&file, (const char *)data, size), may_load = true;

	assert(is_parsed ? file.fault == NULL : file.fault != NULL && file.fault_line >= 1);
	for (size_t i = 0; i < file.count; i++) {
		assert(file.entries[i].line > (i > 0 ? file.entries[i - 1].line : 0));
		check_quoted(&file.entries[i]);
		may_load &= !may_name_file(&file.entries[i]);
	}
	if (may_load)
		check_loaded(data, size);
	envfile_free(&file);
	return 0;
}
