#include "deliver.h"

#include <inttypes.h>
#include <limits.h>
#include <string.h>
#include <sys/stat.h>

#include "attributes.h"
#include "base/file.h"
#include "base/text.h"
#include "base/thread.h"
#include "count.h"
#include "protocols/protocols.h"
#include "range.h"
#include "reply.h"
#include "settings/settings.h"
#include "store/objects/artifact.h"
#include "warnings.h"

/* The internal locations of deploy/nginx/larder-locations.conf. */
#define ACCEL_FILE "/.larder/file/"
#define ACCEL_S3 "/.larder/s3"

#define LINK_LIFE_SECONDS 600
#define SAFE_DIGITS 18 /* always fit in 63 bits */
#define CACHE_FOREVER "private, max-age=31536000, immutable"

struct delivery {
	struct request *req;
	struct artifact artifact;
	enum permanence permanence;
	struct range range;
	bool is_repeat; /* of a request whose hand-over has failed */
	char etag[sizeof(((struct remote_object *)NULL)->etag)];
};

/* From the content where that is known, so a download can resume from another tier or node. */
static void
set_etag(struct delivery *delivery)
{
	const struct artifact *artifact = &delivery->artifact;
	char *etag = delivery->etag;

	if (artifact->seal.has_sum) {
		hex_encode(etag + 1, artifact->seal.sum.bytes, 16);
		etag[0] = etag[33] = '"';
		etag[34] = '\0';
	} else if (artifact->tier == TIER_S3) {
		text_copy(etag, sizeof(delivery->etag), artifact->remote.etag);
	} else {
		text_format(etag, sizeof(delivery->etag), "\"%" PRIx64 "-%" PRIx64 "\"",
		    artifact->seal.written_ns, artifact->seal.size);
	}
}

static void
describe(const struct delivery *delivery, const char *cache_control_header)
{
	const struct seal *seal = &delivery->artifact.seal;
	struct request *req = delivery->req;

	reply_header(req, "ETag", delivery->etag);
	reply_header(req, cache_control_header,
	    delivery->permanence == IMMUTABLE ? CACHE_FOREVER : "private, no-cache");
	if (seal->is_declared) {
		struct sha256_hex sum = sha256_hex(seal->sum);

		reply_header(req, CHECKSUM_HEADER, sum.text);
	}
	attributes_to_headers(req, seal->attributes);
}

static int
status_of(const struct delivery *delivery)
{
	return delivery->range.kind == RANGE_PART ? 206 : 200;
}

static enum result
stream(struct delivery *delivery)
{
	const struct range *range = &delivery->range;
	struct request *req = delivery->req;
	char span[80];

	describe(delivery, "Cache-Control");
	reply_header(req, "Accept-Ranges", "bytes");
	if (range->kind == RANGE_PART) {
		text_format(span, sizeof(span), "bytes %" PRId64 "-%" PRId64 "/%" PRId64,
		    range->offset, range->offset + range->size - 1, delivery->artifact.seal.size);
		reply_header(req, "Content-Range", span);
	}
	reply_begin(req, status_of(delivery), TYPE_BYTES, range->size);
	return req->method == HEAD
	    ? R_DONE
	    : artifact_read(&delivery->artifact, range->offset, range->size, reply_write, req);
}

/*
 * The URL goes in headers, since the path of a redirect would be decoded. It names the address that
 * answered the look-up, so that nginx needs no resolver. There is none if the look-up went through
 * an outbound proxy, which nginx cannot use.
 */
static bool
point_at_s3(const struct delivery *delivery)
{
	const struct artifact *artifact = &delivery->artifact;
	struct request *req = delivery->req;
	struct s3_link link;

	if (artifact->remote.peer[0] == '\0')
		return false;

	bool is_signed =
	    s3_presign(&link, remote_bucket(artifact->key), artifact->key->path, LINK_LIFE_SECONDS);
	if (is_signed) {
		const char *host = link.host.data, *port = strrchr(host, ':');

		reply_header(req, "X-Accel-Redirect", ACCEL_S3);
		buf_printf(&req->head, "X-Larder-Url: %s://%s%s\r\nX-Larder-Server-Name: %.*s\r\n",
		    link.scheme, artifact->remote.peer, link.target.data,
		    (int)(port != NULL ? (size_t)(port - host) : link.host.size), host);
		reply_header(req, "X-Larder-Host", host);
		reply_header(req, "X-Larder-If-Match", artifact->remote.etag);
		buf_printf(&req->head, "X-Larder-Stall-Timeout: %" PRId64 "\r\n",
		    (settings.s3_stall_timeout + SECONDS - 1) / SECONDS);
		if (delivery->range.kind == RANGE_PART)
			buf_printf(&req->head, "X-Larder-Range: bytes=%" PRId64 "-%" PRId64 "\r\n",
			    delivery->range.offset,
			    delivery->range.offset + delivery->range.size - 1);
	}
	s3_link_free(&link);
	return is_signed;
}

/* The header is for `larderctl check --url`. */
PRINTF(2, 3)
static void
warn_unsent(struct request *req, const char *format, ...)
{
	struct buf cause = { 0 };
	va_list args;

	va_start(args, format);
	buf_vprintf(&cause, format, args);
	va_end(args);
	thread_will_wait();
	warnings_note_unsent(cause.data);
	reply_header(req, UNSENT_HEADER, "1");
	buf_free(&cause);
}

/*
 * nginx looks for the key in a folder of its own choosing. If that is an old copy of the store, it
 * would find old bytes. A folder that is no store here may be this one in nginx's container.
 */
static bool
is_another_store(const char *folder, const char *root)
{
	struct stat theirs, ours;
	char own_files[PATH_MAX];

	return folder != NULL && !text_equal(folder, root) &&
	    text_format(own_files, sizeof(own_files), "%s/.larder", folder) &&
	    stat(own_files, &theirs) == 0 && stat(folder, &theirs) == 0 && stat(root, &ours) == 0 &&
	    file_identity(&theirs) != file_identity(&ours);
}

static bool
accel(const struct delivery *delivery, const char *root)
{
	struct request *req = delivery->req;

	if (delivery->artifact.tier == TIER_DISK) {
		const char *folder = request_param(req, "LARDER_STORAGE");

		if (is_another_store(folder, root)) {
			warn_unsent(req,
			    "the front server's configuration names another store, %s; replace that with %s",
			    folder, root);
			return false;
		}
		buf_puts(&req->head, "X-Accel-Redirect: " ACCEL_FILE);
		percent_encode(&req->head, delivery->artifact.key->path, "/");
		buf_puts(&req->head, "\r\n");
	} else if (!point_at_s3(delivery)) {
		return false;
	}

	/* Under its own name it would stick, also to the error if the redirect fails. */
	describe(delivery, "X-Larder-Cache-Control");
	return true;
}

/* Only some front servers decode the path, so it must be one that needs no escape. */
static bool
point_at_file(const struct delivery *delivery, const char *root)
{
	struct request *req = delivery->req;
	struct buf path = { 0 };

	if (delivery->artifact.tier != TIER_DISK || delivery->range.kind != RANGE_WHOLE)
		return false;
	percent_encode(&path, root, "/");
	if (!text_equal(path.data, root))
		warn_unsent(req,
		    "this front server cannot send files from %s; give STORAGE_DIR a path with only "
		    "letters, digits and /-._~",
		    root);
	buf_puts(&path, "/");
	percent_encode(&path, delivery->artifact.key->path, "/");

	bool is_bare = strchr(path.data, '%') == NULL;
	if (is_bare) {
		reply_header(req, "X-Sendfile", path.data);
		reply_header(req, "Accept-Ranges", "bytes");
		describe(delivery, "Cache-Control");
	}
	buf_free(&path);
	return is_bare;
}

/* False if the front server could read the request differently than it was read here. */
static bool
is_plain(const struct delivery *delivery)
{
	static const char *const conditions[] = { "HTTP_IF_MATCH", "HTTP_IF_NONE_MATCH",
		"HTTP_IF_MODIFIED_SINCE", "HTTP_IF_UNMODIFIED_SINCE" };
	const struct request *req = delivery->req;
	const char *range = request_param(req, "HTTP_RANGE");

	for (size_t i = 0; i < COUNT(conditions); i++)
		if (request_param(req, conditions[i]) != NULL)
			return false;

	/* To nginx, a last position that overflows is out of range, and not just past the end. */
	return range == NULL ||
	    (delivery->range.kind == RANGE_PART && strlen(strchr(range, '-') + 1) <= SAFE_DIGITS);
}

/* The error that the front server is handling with this request, or 0. */
static int
front_status(const struct request *req)
{
	int64_t status;

	return text_to_number(request_param(req, "REDIRECT_STATUS"), &status) && status >= 400 &&
	        status < 600
	    ? (int)status
	    : 0;
}

static bool
hand_over(const struct delivery *delivery)
{
	const struct artifact *artifact = &delivery->artifact;
	struct request *req = delivery->req;

	if (artifact->body != NULL || req->method != GET || delivery->permanence != IMMUTABLE ||
	    artifact->seal.attributes[0] != '\0' || !is_plain(delivery))
		return false;

	const char *mode = request_param(req, "LARDER_DELIVERY"), *root = artifact_root();
	if (root != NULL && delivery->is_repeat && artifact->tier == TIER_DISK &&
	    text_after(request_param(req, "LARDER_REDIRECT") ?: "", ACCEL_S3) == NULL)
		warn_unsent(req,
		    "the front server cannot read the files in %s; its configuration must name that "
		    "folder, and its user must be in their group",
		    root);
	if (root == NULL || front_status(req) != 0 ||
	    (!(text_equal(mode, "accel") && accel(delivery, root)) &&
	        !(text_equal(mode, "sendfile") && point_at_file(delivery, root))))
		return false;
	reply_header(req, "Content-Type", TYPE_BYTES);
	reply_hand_over(req, status_of(delivery), delivery->range.size);
	return true;
}

static void
refuse_range(const struct delivery *delivery)
{
	buf_printf(&delivery->req->head, "Content-Range: bytes */%" PRId64 "\r\n",
	    delivery->artifact.seal.size);
	reply_message(delivery->req, 416, "The range lies outside the artifact");
}

static bool
is_bazel_blob(const struct key *key)
{
	struct project project = key_project(key);

	return text_after(key->path + strlen(project.name), "/" BAZEL_BLOBS "/") != NULL;
}

/*
 * A miss is cheap, and the fault is in the log and the metrics. But a client that has been told of
 * a blob, by an action result or by one of Xcode's entries, fails its build on a miss. Xcode also
 * asks for blobs that nothing has named, so there only one that is known to be in S3 counts.
 */
static void
reply_unserved(const struct delivery *delivery, enum result result)
{
	const struct artifact *artifact = &delivery->artifact;

	if (result != R_BUSY ||
	    !(is_bazel_blob(artifact->key) || (key_is_cas(artifact->key) && artifact->is_expected)))
		reply_miss(delivery->req);
	else
		reply_fault(delivery->req, R_BUSY);
}

/* Returns whether bytes of the artifact went out. */
static bool
answer(struct delivery *delivery)
{
	struct request *req = delivery->req;
	const char *held = request_param(req, "HTTP_IF_NONE_MATCH"),
	           *range = request_param(req, "HTTP_RANGE");
	enum result result;

	set_etag(delivery);
	if (range != NULL) {
		const char *resumed = request_param(req, "HTTP_IF_RANGE");

		if (req->method != GET || (resumed != NULL && !text_equal(resumed, delivery->etag)))
			range = NULL;
	}
	delivery->range = range_parse(range, delivery->artifact.seal.size);

	if (held != NULL && (text_equal(held, "*") || strstr(held, delivery->etag) != NULL)) {
		describe(delivery, "Cache-Control");
		reply_empty(req, 304);
	} else if (delivery->range.kind == RANGE_UNSATISFIABLE) {
		refuse_range(delivery);
	} else if (hand_over(delivery) || (result = stream(delivery)) == R_DONE) {
		return req->method == GET;
	} else if (!reply_has_begun(req)) {
		reply_unserved(delivery, result);
	}
	return false;
}

int64_t
deliver(struct request *req, const struct key *key, enum permanence permanence)
{
	struct delivery delivery;

	/*
	 * lighttpd repeats a request after any error, its own refusals too. The mode is left over
	 * from the first try, so it is set only if that came here.
	 */
	const char *mode = request_param(req, "LARDER_DELIVERY");
	int status = front_status(req);
	if (status != 0 && mode == NULL) {
		reply_error(req, status, "The front server did not pass the request on");
		return -1;
	}

	delivery.req = req;
	delivery.is_repeat = text_equal(mode, "again") || status == 403 || status == 404;
	delivery.permanence = permanence;
	enum result result = artifact_find(&delivery.artifact, key);
	if (result != R_DONE) {
		reply_unserved(&delivery, result);
		return -1;
	}

	if (!delivery.is_repeat)
		count_hit(req, delivery.artifact.tier);
	bool has_sent = answer(&delivery);
	artifact_close(&delivery.artifact);
	return has_sent && !delivery.is_repeat ? delivery.artifact.seal.size : -1;
}
