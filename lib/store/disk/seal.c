#include "store/disk/seal.h"

#include <endian.h>
#include <errno.h>
#include <string.h>
#include <sys/xattr.h>

#include "base/file.h"

#define XATTR_NAME "user.larder"
#define FORMAT 1

/* As stored. Without attributes it is 50 bytes, and fits in an inode of 256. */
struct __attribute__((packed)) stored_seal {
	uint8_t format, is_declared;
	uint64_t size, written_ns; /* little-endian */
	struct sha256 sum;
	char attributes[ATTRIBUTES_MAX - 1]; /* as long as they are, with no NUL */
};

#define FIXED_SIZE offsetof(struct stored_seal, attributes)

bool
seal_write(int fd, const struct seal *seal)
{
	size_t length = strlen(seal->attributes);
	struct stored_seal stored = { FORMAT, seal->is_declared, htole64((uint64_t)seal->size),
		htole64((uint64_t)seal->written_ns), seal->sum };

	memcpy(stored.attributes, seal->attributes, length);
	return fsetxattr(fd, XATTR_NAME, &stored, FIXED_SIZE + length, 0) == 0;
}

bool
seal_read(struct seal *seal, int fd, const struct stat *file)
{
	struct stored_seal stored;
	ssize_t size = fgetxattr(fd, XATTR_NAME, &stored, sizeof(stored));

	if (size < (ssize_t)FIXED_SIZE || stored.format != FORMAT) {
		*seal = (struct seal){ .size = file->st_size, .written_ns = file_mtime_ns(file) };
		seal->provenance.created_ns = seal->written_ns;
		return false;
	}
	seal->size = (int64_t)le64toh(stored.size);
	seal->written_ns = (int64_t)le64toh(stored.written_ns);
	seal->provenance.created_ns = seal->written_ns;
	seal->provenance.writer[0] = seal->provenance.name[0] = '\0';
	seal->sum = stored.sum;
	seal->has_sum = true;
	seal->is_declared = stored.is_declared != 0;
	memcpy(seal->attributes, stored.attributes, (size_t)size - FIXED_SIZE);
	seal->attributes[(size_t)size - FIXED_SIZE] = '\0';
	return true;
}

bool
seal_fits(const struct seal *seal, const struct stat *file)
{
	return seal->size == file->st_size && seal->written_ns == file_mtime_ns(file);
}
