#include "reapi/wire.h"

#include <endian.h>
#include <string.h>

#include "base/text.h"
#include "settings/settings.h"

#define SEGMENTS_MAX 16
#define FIRST_FIELD_AS_STRING 0x0a
#define MOON_INSTANCE "moon-outputs"

/* Two, and a stray slash on either side. */
#define INSTANCE_SEGMENTS_MAX 4

bool
frame_head_parse(struct frame_head *head, const unsigned char bytes[FRAME_HEAD_SIZE])
{
	uint32_t size;

	memcpy(&size, bytes + 1, sizeof(size));
	*head = (struct frame_head){ bytes[0] == 1, be32toh(size) };
	return bytes[0] <= 1;
}

void
frame_head_write(unsigned char bytes[FRAME_HEAD_SIZE], size_t size)
{
	bytes[0] = 0;
	memcpy(bytes + 1, &(uint32_t){ htobe32((uint32_t)size) }, sizeof(uint32_t));
}

bool
wire_first_name(char name[RESOURCE_NAME_MAX], const unsigned char *start, size_t size)
{
	if (size < 3 || start[0] != FIRST_FIELD_AS_STRING)
		return false;

	/* Its length is a varint, and two bytes of one are enough for any name that is allowed. */
	size_t at = start[1] < 0x80 ? 2 : 3;
	size_t length = at == 2 ? start[1] : (start[1] & 0x7fU) | (size_t)start[2] << 7;
	if (length >= RESOURCE_NAME_MAX || at + length > size ||
	    memchr(start + at, '\0', length) != NULL)
		return false;
	*(char *)mempcpy(name, start + at, length) = '\0';
	return true;
}

bool
blob_parse(struct blob *blob, const char *hash, int64_t size)
{
	blob->size = size;
	return size >= 0 && sha256_parse(&blob->sum, hash) && strpbrk(hash, "ABCDEF") == NULL;
}

bool
blob_is_empty(const struct blob *blob)
{
	return blob->size == 0 && sha256_equal(blob->sum, sha256_of("", 0));
}

bool
hash_is_foreign(const char *text)
{
	size_t length = strspn(text, "0123456789abcdef");

	return length == 32 || length == 40 || length == 66 || length == 96 || length == 128;
}

/* Reads from "uploads" or "blobs" on. `at` ends in NULL. */
static bool
parse_tail(struct resource *resource, char **at)
{
	int64_t size;

	if ((resource->is_upload = text_equal(at[0], "uploads") && at[1] != NULL))
		at += 2;
	resource->is_zstd = text_equal(at[0], "compressed-blobs") && text_equal(at[1], "zstd");
	if (!resource->is_zstd && !text_equal(at[0], "blobs"))
		return false;
	at += resource->is_zstd ? 2 : 1;
	at += text_equal(at[0], "sha256");

	/* Only an upload may have something after the size, which means nothing. */
	return at[0] != NULL && text_to_number(at[1], &size) &&
	    blob_parse(&resource->blob, at[0], size) && (at[2] == NULL || resource->is_upload);
}

/*
 * The API forbids words like "blobs" in an instance name, but a project may be called so. Since an
 * instance name has few segments, each place where it could end is tried.
 */
bool
resource_parse(struct resource *resource, const char *name)
{
	char text[RESOURCE_NAME_MAX], *rest = text, *segments[SEGMENTS_MAX + 1] = { NULL };

	if (!text_copy(text, sizeof(text), name))
		return false;
	for (size_t count = 0; count < SEGMENTS_MAX && rest != NULL; count++)
		segments[count] = strsep(&rest, "/");
	for (size_t first = 0; first <= INSTANCE_SEGMENTS_MAX && segments[first] != NULL; first++) {
		if (parse_tail(resource, segments + first)) {
			text_copy(
			    resource->instance, (size_t)max64(segments[first] - text, 1), name);
			return true;
		}
	}
	return false;
}

const char *
resource_fault(const char *name)
{
	static const char *const functions[] = { "blake3/", "gitsha1/", "sha256tree/" };
	const char *compressed = strstr(name, "compressed-blobs/");

	if (compressed != NULL && text_after(compressed, "compressed-blobs/zstd/") == NULL)
		return ZSTD_ONLY;
	for (const char *at = strstr(name, "blobs/");
	     at != NULL && (at = strchr(at, '/')) != NULL;) {
		if (hash_is_foreign(++at))
			return SHA256_ONLY;
		for (size_t i = 0; i < COUNT(functions); i++)
			if (text_after(at, functions[i]) != NULL)
				return SHA256_ONLY;
	}
	return "A resource name is ACCOUNT/PROJECT/[uploads/UUID/]blobs/HASH/SIZE";
}

bool
instance_is_complete(const char *instance, const char *account)
{
	const char *inner = instance + strspn(instance, "/");

	return strchr(inner, '/') != NULL ||
	    (account != NULL && *inner != '\0' && !text_equal(instance, MOON_INSTANCE));
}

/* Splits an instance name in place, and returns its project's handle. */
static const char *
split_instance(char *name, const char **account)
{
	char *inner = name + strspn(name, "/"), *slash = strchr(inner, '/');

	if (slash == NULL)
		return inner;
	for (char *end = inner + strlen(inner); end > slash + 1 && end[-1] == '/';)
		*--end = '\0';
	*slash = '\0';
	*account = *account ?: inner;
	return slash[1] != '\0' ? slash + 1 : "/";
}

bool
instance_parse(
    struct project *project, const char *instance, const char *account, const struct project *scope)
{
	struct project token = *scope, preset = { "" };
	char name[RESOURCE_NAME_MAX], *token_handle = token.name, *preset_handle = preset.name;

	if (!text_copy(name, sizeof(name), instance))
		return false;
	if (settings.default_project != NULL)
		text_copy(preset.name, sizeof(preset.name), settings.default_project);
	strsep(&token_handle, "/");
	strsep(&preset_handle, "/");

	/* moon's default stays a project of its own where it has an account to be in. */
	const char *handle = split_instance(name, &account);
	bool is_moon = text_equal(instance, MOON_INSTANCE);
	if (token_handle != NULL && (*handle == '\0' || is_moon))
		handle = token_handle;
	else if (preset_handle != NULL &&
	    (*handle == '\0' || (is_moon && account == NULL && settings.default_account == NULL)))
		handle = preset_handle;

	if (account == NULL && token.name[0] != '\0')
		account = token.name;
	if (account == NULL && handle != preset_handle)
		account = settings.default_account;
	return project_make(project, account ?: preset.name, handle);
}
