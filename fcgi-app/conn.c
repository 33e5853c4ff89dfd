#include "conn.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include <fastcgi.h>
#include <fcgiapp.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/thread.h"
#include "budget.h"
#include "log.h"
#include "settings/settings.h"
#include "stall.h"
#include "timeout.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/lsan_interface.h>
#endif

#define RECORD_MAX 65528
#define RECORDS_AT_ONCE 16
#define SEND_TIMEOUT (2 * MINUTES)
#define DRAIN_TIME (30 * SECONDS)
#define READ_STEP ((size_t)(64 * KiB))
#define PEEK_MAX (24 * KiB)
#define SKIP_MAX (256 * KiB)

enum input { INPUT_OPEN, INPUT_ENDED, INPUT_ABANDONED };

struct conn {
	FCGX_Request fcgx;
	enum input input;
	bool has_arrived; /* all of the request is in the socket, so no read of it can block */
	bool is_answered, is_kept;
	int64_t idle_limit;
	struct timeout timeout;
	struct stall stall;
};

/* Records on their way out. */
struct frames {
	FCGI_Header headers[RECORDS_AT_ONCE];
	struct iovec parts[2 * RECORDS_AT_ONCE + 1];
	size_t header_count, part_count;
};

static atomic_bool keeps_none;

void
conn_start(void)
{
	if (FCGX_Init() != 0)
		log_fatal("cannot start libfcgi");
}

void
conn_keep_none(void)
{
	keeps_none = true;
	stall_end_silence();
}

struct conn *
conn_new(int fd)
{
	struct conn *conn = xcalloc(1, sizeof(*conn));

#ifdef __SANITIZE_ADDRESS__
	__lsan_ignore_object(conn); /* while it is idle, only epoll points to it */
#endif
	conn->idle_limit = settings.upload_idle_timeout;
	setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int));

	/*
	 * libfcgi takes it for a connection that it has kept. With no socket to accept from, it
	 * returns when this one ends. It closes a connection only on parameters that are broken off
	 * or malformed; after 2.4.0, "detached" keeps it from lingering then.
	 */
	FCGX_InitRequest(&conn->fcgx, -1, 0);
	conn->fcgx.ipcFd = fd;
	conn->fcgx.keepConnection = 1;
#ifdef HAVE_FCGX_REQUEST_DETACHED
	conn->fcgx.detached = 1;
#endif
	return conn;
}

int
conn_fd(const struct conn *conn)
{
	return conn->fcgx.ipcFd;
}

/* libfcgi 2.4.0 would linger in select, which cannot take a descriptor above 1023. */
static void
conn_free(struct conn *conn)
{
	close(conn_fd(conn));
	free(conn);
}

/* libfcgi's reads can only block, so the records are looked at before it takes them. */
static bool
has_arrived(const struct conn *conn, bool *has_ended)
{
	unsigned char bytes[PEEK_MAX];
	ssize_t size = recv(conn_fd(conn), bytes, sizeof(bytes), MSG_PEEK | MSG_DONTWAIT), at = 0;

	*has_ended = size == 0 || (size == -1 && errno == ECONNRESET);
	for (FCGI_Header header; at + FCGI_HEADER_LEN <= size;) {
		memcpy(&header, bytes + at, FCGI_HEADER_LEN);

		int length = header.contentLengthB1 << 8 | header.contentLengthB0;
		at += FCGI_HEADER_LEN + length + header.paddingLength;
		if (header.type == FCGI_STDIN && length == 0)
			return at <= size;
	}
	return false;
}

/* libfcgi closes the socket if this fails, so the time-out has a descriptor of its own. */
static bool
read_params(struct conn *conn)
{
	if (conn->has_arrived)
		return FCGX_Accept_r(&conn->fcgx) == 0;

	int copy = fcntl(conn_fd(conn), F_DUPFD_CLOEXEC, 0);
	timeout_begin(&conn->timeout, copy, conn->idle_limit);
	bool are_read = FCGX_Accept_r(&conn->fcgx) == 0;
	timeout_end(&conn->timeout);
	file_close(copy);
	return are_read;
}

bool
conn_begin(struct conn *conn)
{
	bool has_ended;

	conn->has_arrived = has_arrived(conn, &has_ended);
	if (has_ended) {
		conn_free(conn);
		return false;
	}
	if (!read_params(conn)) {
		free(conn);
		return false;
	}
	conn->input = INPUT_OPEN;
	conn->is_answered = conn->is_kept = false;
	conn->stall = (struct stall){ conn_fd(conn) };
	return true;
}

void
conn_set_project(struct conn *conn, const char *project)
{
	conn->stall.project = project;
}

bool
conn_has_project(const struct conn *conn)
{
	return conn->stall.project != NULL;
}

void
conn_allow_silence(struct conn *conn, int64_t ms)
{
	conn->idle_limit = ms > 0 ? ms : settings.upload_idle_timeout;
	conn->stall.may_be_silent = ms > 0;
	conn->stall.waited = 0;
}

static void
begin_wait(struct conn *conn)
{
	thread_will_wait();
	conn->stall.holds_memory = budget_is_held();
	stall_begin(&conn->stall);
}

const char *
conn_param(const struct conn *conn, const char *name)
{
	const char *value = FCGX_GetParam(name, conn->fcgx.envp);

	return value != NULL && *value != '\0' ? value : NULL;
}

/* A client that hangs up looks like the end of the body, but for the stream's error. */
static enum result
read_some(struct conn *conn, void *to, size_t size, size_t *count)
{
	*count = (size_t)FCGX_GetStr(to, (int)size, conn->fcgx.in);

	int error = FCGX_GetError(conn->fcgx.in);
	if (*count < size)
		conn->input = error == 0 ? INPUT_ENDED : INPUT_ABANDONED;
	return error == 0 ? R_DONE : R_CUT;
}

/* Takes what libfcgi has buffered, or else waits for one byte, so that all progress is seen. */
static enum result
read_in_time(struct conn *conn, char *to, size_t size, size_t *count)
{
	const FCGX_Stream *in = conn->fcgx.in;
	enum result result;

	*count = 0;
	timeout_begin(&conn->timeout, conn_fd(conn), conn->idle_limit);
	do {
		int64_t piece = min64(max64(in->stop - in->rdNext, 1), (int64_t)(size - *count));
		size_t got;

		result = read_some(conn, to + *count, (size_t)piece, &got);
		*count += got;
		timeout_note_progress(&conn->timeout);
	} while (result == R_DONE && conn->input == INPUT_OPEN && *count < size);
	if (!timeout_end(&conn->timeout))
		return result;
	conn->input = INPUT_ABANDONED;
	return R_TIMEOUT;
}

enum result
conn_read(struct conn *conn, void *to, size_t size, size_t *count)
{
	enum result result;

	if (conn->has_arrived)
		return read_some(conn, to, size, count);

	/* In steps, so that a slow client's progress shows. */
	*count = 0;
	do {
		size_t step = size - *count < READ_STEP ? size - *count : READ_STEP, got;

		begin_wait(conn);
		result = read_in_time(conn, (char *)to + *count, step, &got);
		stall_end(&conn->stall, got);
		*count += got;
	} while (result == R_DONE && conn->input == INPUT_OPEN && *count < size);

	if (conn->stall.is_disconnected) {
		conn->input = INPUT_ABANDONED;
		return R_TIMEOUT;
	}
	return result;
}

/* Takes what has arrived of a body that nobody wants, which mostly is just its end. */
static void
skip_input(struct conn *conn)
{
	char scrap[4096];
	size_t count;

	if (!conn->has_arrived)
		ioctl(conn_fd(conn), FIONBIO, &(int){ 1 });
	for (size_t skipped = 0; conn->input == INPUT_OPEN && skipped < SKIP_MAX; skipped += count)
		read_some(conn, scrap, sizeof(scrap), &count);
	if (!conn->has_arrived)
		ioctl(conn_fd(conn), FIONBIO, &(int){ 0 });
}

static FCGI_Header
header_for(const struct conn *conn, unsigned char type, size_t size)
{
	int id = conn->fcgx.requestId;

	return (FCGI_Header){ FCGI_VERSION_1, type, (unsigned char)(id >> 8), (unsigned char)id,
		(unsigned char)(size >> 8), (unsigned char)size };
}

/* A socket becomes writable only when much of its buffer is free, so that counts as progress. */
static bool
wait_to_send(struct conn *conn)
{
	begin_wait(conn);
	bool is_ready = poll(&(struct pollfd){ conn_fd(conn), POLLOUT }, 1, SEND_TIMEOUT) != 0;
	stall_end(&conn->stall, READ_STEP);
	return is_ready;
}

static bool
flush(struct conn *conn, struct frames *frames)
{
	struct msghdr message = { .msg_iov = frames->parts, .msg_iovlen = frames->part_count };

	frames->header_count = frames->part_count = 0;
	while (message.msg_iovlen > 0) {
		ssize_t sent = sendmsg(conn_fd(conn), &message, MSG_DONTWAIT | MSG_NOSIGNAL);

		if (sent == -1 && errno != EINTR && (errno != EAGAIN || !wait_to_send(conn)))
			return false;
		for (size_t left = sent > 0 ? (size_t)sent : 0; left > 0;) {
			struct iovec *part = message.msg_iov;
			size_t step = left < part->iov_len ? left : part->iov_len;

			*part =
			    (struct iovec){ (char *)part->iov_base + step, part->iov_len - step };
			left -= step;
			message.msg_iov += part->iov_len == 0;
			message.msg_iovlen -= part->iov_len == 0;
		}
	}
	return true;
}

static bool
frame(struct conn *conn, struct frames *frames, struct iovec data)
{
	for (size_t at = 0; at < data.iov_len; at += RECORD_MAX) {
		size_t size = data.iov_len - at < RECORD_MAX ? data.iov_len - at : RECORD_MAX;

		if (frames->header_count == RECORDS_AT_ONCE && !flush(conn, frames))
			return false;

		FCGI_Header *header = &frames->headers[frames->header_count++];
		*header = header_for(conn, FCGI_STDOUT, size);
		frames->parts[frames->part_count++] = (struct iovec){ header, sizeof(*header) };
		frames->parts[frames->part_count++] =
		    (struct iovec){ (char *)data.iov_base + at, size };
	}
	return true;
}

bool
conn_send(struct conn *conn, struct iovec head, struct iovec body, bool is_last)
{
	struct frames frames;
	struct {
		FCGI_Header end_of_output;
		FCGI_EndRequestRecord end;
		FCGI_Header surplus;
	} tail = { header_for(conn, FCGI_STDOUT, 0),
		{ header_for(conn, FCGI_END_REQUEST, sizeof(FCGI_EndRequestBody)) },
		header_for(conn, FCGI_STDERR, 0) };

	frames.header_count = frames.part_count = 0;
	if (!frame(conn, &frames, head) || !frame(conn, &frames, body))
		return false;
	if (!is_last)
		return flush(conn, &frames);

	if (conn->input == INPUT_OPEN)
		skip_input(conn);
	conn->is_kept = conn->fcgx.keepConnection && conn->input == INPUT_ENDED && !keeps_none;

	/*
	 * FastCGI has no "Connection: close", and a request sent on a connection that is closing is
	 * lost. nginx does not reuse one on which anything follows the end of a request.
	 */
	bool has_surplus = conn->fcgx.keepConnection && !conn->is_kept;
	frames.parts[frames.part_count++] =
	    (struct iovec){ &tail, sizeof(tail) - (has_surplus ? 0 : sizeof(tail.surplus)) };
	return conn->is_answered = flush(conn, &frames);
}

/* Closing on a front server that is still sending would make it drop the reply. */
static void
drain(struct conn *conn)
{
	int fd = conn_fd(conn);
	int64_t deadline = clock_running() + DRAIN_TIME;
	char scrap[8 * KiB];

	conn->stall = (struct stall){ fd };
	begin_wait(conn);
	shutdown(fd, SHUT_WR);
	timeout_begin(&conn->timeout, fd, conn->idle_limit);
	while (read(fd, scrap, sizeof(scrap)) > 0 && clock_running() < deadline)
		timeout_note_progress(&conn->timeout);
	timeout_end(&conn->timeout);
	stall_end(&conn->stall, 0);
}

bool
conn_end(struct conn *conn)
{
	bool is_kept = conn->is_answered && conn->is_kept;

	if (conn->is_answered && conn->input != INPUT_ENDED)
		drain(conn);
	FCGX_Free(&conn->fcgx, 0);
	if (!is_kept)
		conn_free(conn);
	return is_kept;
}
