/*
 * The WebDAV that sccache needs beside plain.c's verbs. Keys are hashed, so folders are only
 * pretended: each exists, and lists nothing.
 */
#include "protocols/protocols.h"

#include <inttypes.h>
#include <string.h>
#include <time.h>

#include "base/text.h"
#include "store/objects/artifact.h"

/* sccache exits if the read that it starts with gets an error. */
struct protocol sccache_protocol = { "sccache", refuse_with_miss };

/* Its own folders have names of one character. */
static bool
names_folder(const char *path)
{
	const char *slash = strrchr(path, '/');

	return strlen(slash != NULL ? slash + 1 : path) <= 1;
}

/* Of a file, or with NULL of a folder. */
static void
reply_properties(struct request *req, const struct seal *file)
{
	time_t changed =
	    file != NULL && file->written_ns > 0 ? file->written_ns / 1000000000 : time(NULL);
	struct buf xml = { 0 };
	char date[64];
	struct tm utc;

	strftime(date, sizeof(date), "%a, %d %b %Y %H:%M:%S GMT", gmtime_r(&changed, &utc));
	buf_puts(&xml,
	    "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n<D:multistatus xmlns:D=\"DAV:\"><D:response><D:href>");
	for (size_t i = 0; i < req->url.segment_count; i++) {
		buf_puts(&xml, "/");
		percent_encode(&xml, req->url.segments[i], "");
	}
	buf_printf(
	    &xml, "</D:href><D:propstat><D:prop><D:getlastmodified>%s</D:getlastmodified>", date);
	if (file != NULL)
		buf_printf(&xml,
		    "<D:resourcetype/><D:getcontentlength>%" PRId64 "</D:getcontentlength>",
		    file->size);
	else
		buf_puts(&xml, "<D:resourcetype><D:collection/></D:resourcetype>");
	buf_puts(&xml,
	    "</D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response></D:multistatus>\n");
	reply_bytes(req, 207, "application/xml; charset=utf-8", xml.data, xml.size);
	buf_free(&xml);
}

void
sccache_propfind(struct request *req)
{
	struct artifact artifact;
	struct key key;

	if (names_folder(req->id)) {
		reply_properties(req, NULL);
	} else if (plain_key_to_read(req, &key)) {
		if (artifact_find(&artifact, &key) == R_DONE)
			reply_properties(req, &artifact.seal);
		else
			reply_miss(req);
		artifact_close(&artifact);
	}
}

void
sccache_mkcol(struct request *req)
{
	reply_empty(req, 201);
}
