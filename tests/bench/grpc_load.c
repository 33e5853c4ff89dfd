/*
 * A gRPC load generator. Unlike h2load, it sends a different request each time and checks the
 * status of every call.
 *
 * usage: grpc_load PORT PATH TOKEN CONNECTIONS STREAMS SECONDS ORDER LEAST MOST <PLAN
 *
 * The plan is a file: a struct plan, its slots, the body of a request, and then rows of bytes. Each
 * call sends the body with one row dealt out over the slots. ORDER is "cycle", or "once" to stop
 * after the last row. A call must end with status 0 and a reply of LEAST to MOST bytes.
 * Prints the number of calls and the seconds that they took.
 */
#include <arpa/inet.h>
#include <err.h>
#include <errno.h>
#include <netinet/tcp.h>
#include <nghttp2/nghttp2.h>
#include <poll.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#define MAX_CONNECTIONS 256
#define PATIENCE_MS 120000
#define WINDOW (1 << 30)
#define IO_SIZE (1 << 18)

struct plan {
	uint32_t body_size, slot_count, row_size, row_count;
	struct {
		uint32_t offset, size;
	} slots[];
};

struct call {
	uint8_t *body;
	size_t sent, received;
	long status;
};

struct connection {
	nghttp2_session *session;
	uint8_t output[2 * IO_SIZE];
	size_t pending;
};

static const struct plan *plan;
static const uint8_t *body, *rows;
static const char *path, *token;
static size_t least, most, begun, ended;
static double deadline;
static bool is_once;

static double
now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static size_t
number(const char *text)
{
	return strtoul(text, NULL, 10);
}

static void *
allocate(size_t size)
{
	void *memory = calloc(1, size);

	if (memory == NULL)
		err(1, "calloc");
	return memory;
}

static void
check(ssize_t result)
{
	if (result < 0)
		errx(1, "%s", nghttp2_strerror((int)result));
}

static void
map_plan(void)
{
	struct stat file;

	if (fstat(STDIN_FILENO, &file) == -1)
		err(1, "the plan");
	plan = mmap(NULL, (size_t)file.st_size, PROT_READ, MAP_PRIVATE, STDIN_FILENO, 0);
	if (plan == MAP_FAILED)
		err(1, "the plan");
	body = (const uint8_t *)&plan->slots[plan->slot_count];
	rows = body + plan->body_size;
}

static ssize_t
read_body(nghttp2_session *session, int32_t stream, uint8_t *to, size_t size, uint32_t *flags,
    nghttp2_data_source *source, void *unused)
{
	struct call *call = source->ptr;

	if (size >= plan->body_size - call->sent) {
		size = plan->body_size - call->sent;
		*flags |= NGHTTP2_DATA_FLAG_EOF;
	}
	memcpy(to, call->body + call->sent, size);
	call->sent += size;
	return (ssize_t)size;
}

static nghttp2_nv
header(const char *name, const char *value)
{
	return (nghttp2_nv){ (uint8_t *)name, (uint8_t *)value, strlen(name), strlen(value), 0 };
}

static void
begin_call(nghttp2_session *session, struct call *call)
{
	if (now() > deadline || (is_once && begun == plan->row_count))
		return;

	const uint8_t *row = rows + begun++ % plan->row_count * plan->row_size;
	for (uint32_t i = 0; i < plan->slot_count; row += plan->slots[i++].size)
		memcpy(call->body + plan->slots[i].offset, row, plan->slots[i].size);
	*call = (struct call){ .body = call->body, .status = -1 };

	nghttp2_nv headers[] = { header(":method", "POST"), header(":scheme", "http"),
		header(":authority", "cache"), header(":path", path), header("te", "trailers"),
		header("content-type", "application/grpc"), header("authorization", token) };
	nghttp2_data_provider provider = { { .ptr = call }, read_body };
	check(nghttp2_submit_request(
	    session, NULL, headers, sizeof(headers) / sizeof(headers[0]), &provider, call));
}

static int
on_header(nghttp2_session *session, const nghttp2_frame *frame, const uint8_t *name,
    size_t name_size, const uint8_t *value, size_t value_size, uint8_t flags, void *unused)
{
	struct call *call = nghttp2_session_get_stream_user_data(session, frame->hd.stream_id);

	if (strcmp((const char *)name, "grpc-status") == 0 && value_size > 0)
		call->status = strtol((const char *)value, NULL, 10);
	return 0;
}

static int
on_data(nghttp2_session *session, uint8_t flags, int32_t stream, const uint8_t *data, size_t size,
    void *unused)
{
	struct call *call = nghttp2_session_get_stream_user_data(session, stream);

	call->received += size;
	return 0;
}

static int
on_close(nghttp2_session *session, int32_t stream, uint32_t error, void *unused)
{
	struct call *call = nghttp2_session_get_stream_user_data(session, stream);

	if (error != 0 || call->status != 0 || call->received < least || call->received > most)
		errx(1, "%s: %s, status %ld, %zu bytes where %zu to %zu were due", path,
		    nghttp2_http2_strerror(error), call->status, call->received, least, most);
	ended++;
	begin_call(session, call);
	return 0;
}

static int
connect_to(size_t port)
{
	struct sockaddr_in address = { .sin_family = AF_INET,
		.sin_port = htons((uint16_t)port),
		.sin_addr.s_addr = htonl(INADDR_LOOPBACK) };
	int fd = socket(AF_INET, SOCK_STREAM, 0), yes = 1;

	if (fd == -1 || connect(fd, (struct sockaddr *)&address, sizeof(address)) == -1 ||
	    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &yes, sizeof(yes)) == -1)
		err(1, "port %zu", port);
	return fd;
}

static nghttp2_session *
open_session(void)
{
	nghttp2_settings_entry window = { NGHTTP2_SETTINGS_INITIAL_WINDOW_SIZE, WINDOW };
	nghttp2_session_callbacks *callbacks;
	nghttp2_session *session;

	check(nghttp2_session_callbacks_new(&callbacks));
	nghttp2_session_callbacks_set_on_header_callback(callbacks, on_header);
	nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, on_data);
	nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, on_close);
	check(nghttp2_session_client_new(&session, callbacks, NULL));
	nghttp2_session_callbacks_del(callbacks);
	check(nghttp2_submit_settings(session, 0, &window, 1));
	check(nghttp2_session_set_local_window_size(session, 0, 0, WINDOW));
	return session;
}

/* Sends frames, many in one system call, until there are no more or the socket is full. */
static void
flush(struct connection *connection, int fd)
{
	for (;;) {
		const uint8_t *frame;
		ssize_t size = 1;

		while (size > 0 && connection->pending < IO_SIZE) {
			check(size = nghttp2_session_mem_send(connection->session, &frame));
			if (size > 0)
				memcpy(
				    connection->output + connection->pending, frame, (size_t)size);
			connection->pending += (size_t)size;
		}
		if (connection->pending == 0)
			return;
		size = send(fd, connection->output, connection->pending, MSG_DONTWAIT);
		if (size == -1 && errno == EAGAIN)
			return;
		if (size == -1)
			err(1, "send");
		connection->pending -= (size_t)size;
		memmove(connection->output, connection->output + size, connection->pending);
	}
}

static void
receive(const struct connection *connection, int fd)
{
	static uint8_t input[IO_SIZE];
	ssize_t size = recv(fd, input, sizeof(input), 0);

	if (size <= 0)
		errx(1, "the server hung up");
	check(nghttp2_session_mem_recv(connection->session, input, (size_t)size));
}

int
main(int argc, char **argv)
{
	static struct connection connections[MAX_CONNECTIONS];
	static struct pollfd sockets[MAX_CONNECTIONS];
	static struct call *calls;

	if (argc != 10 || number(argv[4]) == 0 || number(argv[4]) > MAX_CONNECTIONS)
		errx(2, "the top of grpc_load.c gives the arguments");
	map_plan();
	path = argv[2];
	token = argv[3];
	is_once = strcmp(argv[7], "once") == 0;
	least = number(argv[8]);
	most = number(argv[9]);

	size_t count = number(argv[4]), in_flight = count * number(argv[5]);
	calls = allocate(in_flight * sizeof(*calls));
	for (size_t i = 0; i < in_flight; i++)
		calls[i].body = memcpy(allocate(plan->body_size), body, plan->body_size);
	for (size_t i = 0; i < count; i++) {
		sockets[i].fd = connect_to(number(argv[1]));
		connections[i].session = open_session();
	}

	double start = now();
	deadline = start + (double)number(argv[6]);
	for (size_t i = 0; i < in_flight; i++)
		begin_call(connections[i % count].session, &calls[i]);
	while (ended < begun) {
		for (size_t i = 0; i < count; i++) {
			flush(&connections[i], sockets[i].fd);
			sockets[i].events = connections[i].pending > 0 ? POLLIN | POLLOUT : POLLIN;
		}
		if (poll(sockets, count, PATIENCE_MS) <= 0)
			errx(1, "the server is silent");
		for (size_t i = 0; i < count; i++)
			if (sockets[i].revents & ~POLLOUT)
				receive(&connections[i], sockets[i].fd);
	}
	printf("%zu %f\n", ended, now() - start);
	return 0;
}
