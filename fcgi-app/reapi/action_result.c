#include "reapi/action_result.h"

#include "reapi/needs.h"
#include "reapi/reapi.h"

/*
 * Validates a digest, and has `need` look its blob up, unless a blob has been missing already.
 * Some clients send a digest with nothing in it for one that is absent.
 */
static bool
check_digest(struct needs *needs, const Pb__Digest *digest, need_fn *need)
{
	struct blob blob;

	if (digest == NULL || (digest->hash[0] == '\0' && digest->size_bytes == 0))
		return true;
	if (!blob_from_digest(&blob, digest))
		return false;
	need(needs, &blob);
	return true;
}

static bool
check_file(struct needs *needs, struct span packed)
{
	Pb__OutputFile *file = message_unpack(&pb__output_file__descriptor, packed);
	bool is_valid = file != NULL && file->digest != NULL && file->digest->hash[0] != '\0' &&
	    check_digest(needs, file->digest, need_blob);

	message_free(file);
	return is_valid;
}

static bool
check_directory(struct needs *needs, struct span packed)
{
	Pb__OutputDirectory *output = message_unpack(&pb__output_directory__descriptor, packed);
	bool is_valid = output != NULL && check_digest(needs, output->tree_digest, need_tree) &&
	    check_digest(needs, output->root_directory_digest, need_directory);

	message_free(output);
	return is_valid;
}

/* Is it an ActionResult whose digests are all valid? */
static bool
check_result(struct needs *needs, struct span packed)
{
	Pb__ActionResult *action = message_unpack(&pb__action_result__descriptor, packed);
	bool is_valid = action != NULL && check_digest(needs, action->stdout_digest, need_blob) &&
	    check_digest(needs, action->stderr_digest, need_blob);
	struct field field;

	message_free(action);
	while (is_valid && field_next(&packed, &field)) {
		if (field.number == RESULT_FILES)
			is_valid = field.has_value && check_file(needs, field.value);
		else if (field.number == RESULT_DIRECTORIES)
			is_valid = field.has_value && check_directory(needs, field.value);
	}
	return is_valid && packed.size == 0;
}

enum result
reapi_check_outputs(const struct project *project, struct spool *action_result)
{
	struct needs needs = needs_begin(project);
	bool is_valid = check_result(&needs, span_of(action_result));

	needs.is_met &= is_valid;

	enum result result = needs_end(&needs) ? R_DONE : is_valid ? R_MISSING : R_MISMATCH;
	return action_result->result ?: result;
}

static bool
is_relative(const char *path)
{
	return path[0] != '\0' && path[0] != '/';
}

static bool
has_hash(const Pb__Digest *digest)
{
	return digest != NULL && digest->hash[0] != '\0';
}

/* A directory's path may be empty: that is the working directory. */
static bool
is_valid_output(const struct field *field)
{
	Pb__OutputDirectory *directory = NULL;
	Pb__OutputSymlink *link = NULL;
	Pb__OutputFile *file = NULL;
	bool is_valid = true;

	if (field->number == RESULT_FILES) {
		file = message_unpack(&pb__output_file__descriptor, field->value);
		is_valid = file != NULL && is_relative(file->path);
	} else if (field->number == RESULT_DIRECTORIES) {
		directory = message_unpack(&pb__output_directory__descriptor, field->value);
		is_valid = directory != NULL && directory->path[0] != '/' &&
		    (has_hash(directory->tree_digest) ||
		        has_hash(directory->root_directory_digest));
	} else if (field->number >= RESULT_SYMLINKS_FIRST &&
	    field->number <= RESULT_SYMLINKS_LAST) {
		link = message_unpack(&pb__output_symlink__descriptor, field->value);
		is_valid = link != NULL && is_relative(link->path) && link->target[0] != '\0';
	}
	message_free(directory);
	message_free(link);
	message_free(file);
	return is_valid;
}

bool
action_result_is_valid(struct span packed)
{
	bool is_valid = check_result(&(struct needs){ .is_met = false }, packed);

	for (struct field field; is_valid && field_next(&packed, &field);)
		is_valid = is_valid_output(&field);
	return is_valid;
}
