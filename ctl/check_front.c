/*
 * larderctl check --url: what a client would do, through the front server. It uses a project of its
 * own, and a token for that alone, and removes both.
 */
#include "check.h"

#include <errno.h>
#include <inttypes.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/text.h"
#include "ctl.h"
#include "http.h"
#include "node.h"
#include "service.h"
#include "settings/settings.h"
#include "store/upkeep/clean.h"
#include "store/upkeep/store.h"
#include "tokens.h"
#include "warnings.h"

#define TOKEN_NAME "larderctl-check"
#define TOKEN_LIFE (10 * MINUTES)
#define CALL_TIMEOUT (30 * SECONDS)
#define CERTIFICATE_WARNING (14 * DAYS)

/* The large one is handed to the front server, and is above nginx's default limit on uploads. */
#define SMALL_SIZE KiB
#define LARGE_SIZE (2 * MiB)

/* The most that random_fill gives at once. */
#define RANDOM_PIECE 256

static const struct project project = { "larderctl/check" };

struct visit {
	const struct front *front;
	struct token_secret secret;
	struct http_call call; /* the last one */
};

struct sample {
	const char *name;
	int64_t size;
	char *bytes;
	char path[256];
};

static struct http_call *
prepare(struct visit *visit, const char *method, const char *url, const char *path)
{
	struct http_call *call = &visit->call;

	http_free(call);
	*call = (struct http_call){ method, .ca_pem = visit->front->ca_pem, .is_direct = true,
		.timeout = CALL_TIMEOUT, .reply_limit = 2 * LARGE_SIZE };
	buf_printf(&call->url, "%s%s", url, path);
	if (visit->secret.text[0] != '\0')
		http_header(call, "Authorization: Bearer %s", visit->secret.text);
	return call;
}

static bool
is_from_larder(const struct http_call *call)
{
	return http_reply_header(call, "x-request-id") != NULL;
}

static void
mend_call(const struct http_call *call)
{
	if (call->is_untrusted)
		check_mend(
		    "use a name that is in the certificate, and have the front server send the "
		    "whole chain; for a private authority, give --cacert FILE");
	else if (call->status == 0)
		check_mend("start the front server, or correct the URL");
	else if (call->status == 401 && is_from_larder(call))
		check_mend(
		    "the front server must pass the Authorization header on, and to the pool "
		    "that uses %s",
		    settings.data_dir);
	else if (call->status / 100 == 2)
		check_mend(
		    "turn off what changes requests or replies: caches, compression, filters");
	else if (is_from_larder(call))
		check_mend("see Larder's log");
	else if (call->status == 413)
		check_mend("lift the front server's limit on the size of a body");
	else if (call->status >= 500)
		check_mend(
		    "see the front server's error log; it must name the pool's socket, and its "
		    "user must be in the socket's group");
	else
		check_mend("the reply is not Larder's: correct the URL, or enable Larder's site");
}

/* Reports the last call if it has not worked, and returns `worked`. */
static bool
require(const struct visit *visit, bool worked, const char *subject, const char *step)
{
	const struct http_call *call = &visit->call;

	if (worked)
		return true;
	if (call->status == 0) {
		check_say(CHECK_FAILED, "front server: %s: %s: %s", subject, step, call->error);
	} else {
		json_object *body = json_parse(buf_text(&call->reply), call->reply.size);
		const char *message = json_member_text(body, "message");

		if (message == NULL || !text_is_printable(message))
			message = call->status / 100 == 2 ? "but the reply is wrong" : NULL;
		check_say(CHECK_FAILED, "front server: %s: %s: %d%s%s", subject, step, call->status,
		    message != NULL ? ", " : "", message ?: "");
		json_object_put(body);
	}
	mend_call(call);
	return false;
}

static bool
has_reply(const struct http_call *call, int status, const char *bytes, int64_t size)
{
	return call->status == status && call->reply.size == (size_t)size &&
	    memcmp(buf_text(&call->reply), bytes, (size_t)size) == 0;
}

static void
judge_tls(const struct visit *visit)
{
	int64_t left = visit->call.certificate_expires_at - clock_wall();

	if (text_after(visit->front->url, "https://") == NULL) {
		check_say(CHECK_SKIPPED, "TLS: the URL is not https://");
	} else if (visit->call.certificate_expires_at == 0) {
		check_say(CHECK_OK, "TLS: the certificate is trusted");
	} else {
		check_say(left < CERTIFICATE_WARNING ? CHECK_WARNING : CHECK_OK,
		    "TLS: the certificate is trusted, and expires in %s",
		    phrase_duration(left).text);
		if (left < CERTIFICATE_WARNING)
			check_mend("renew it, and reload the front server");
	}
}

static bool
try_up(struct visit *visit)
{
	struct http_call *call = prepare(visit, "GET", visit->front->url, "/up");

	call->wants_certificate = true;
	http_run(call, 1);
	if (call->status == 200 && !is_from_larder(call)) {
		check_say(CHECK_FAILED, "front server: %s is another site", visit->front->url);
		check_mend("correct the URL, or enable Larder's site");
		return false;
	}
	if (!require(visit, call->status == 200, visit->front->url, "/up"))
		return false;
	check_say(CHECK_OK, "front server: %s reaches the pool", visit->front->url);
	judge_tls(visit);
	return true;
}

static bool
try_round_trip(struct visit *visit, struct sample *sample)
{
	sample->size = min64(sample->size, settings.max_artifact_size);
	sample->bytes = xmalloc((size_t)sample->size);
	for (int64_t at = 0; at < sample->size; at += RANDOM_PIECE)
		random_fill(sample->bytes + at, (size_t)min64(RANDOM_PIECE, sample->size - at));
	text_format(sample->path, sizeof(sample->path), "/cache/%s/bazel/cas/%s", project.name,
	    sha256_hex(sha256_of(sample->bytes, (size_t)sample->size)).text);

	struct http_call *call = prepare(visit, "PUT", visit->front->url, sample->path);
	call->body = (struct http_body){ sample->bytes, .size = sample->size };
	http_run(call, 1);
	if (!require(visit, call->status == 200, sample->name, "upload"))
		return false;

	http_run(prepare(visit, "GET", visit->front->url, sample->path), 1);
	if (!require(
	        visit, has_reply(call, 200, sample->bytes, sample->size), sample->name, "download"))
		return false;
	check_say(CHECK_OK, "front server: %s of %s, stored and fetched", sample->name,
	    phrase_size(sample->size).text);
	return true;
}

/* After the download of the large artifact. */
static void
judge_hand_over(const struct visit *visit)
{
	struct buf cause = { 0 };

	if (http_reply_header(&visit->call, UNSENT_HEADER) == NULL) {
		warnings_forget_unsent();
		return;
	}
	check_say(
	    CHECK_WARNING, "front server: large hits are slow, since the pool must send them");
	check_mend("%s", warnings_unsent(&cause) != 0 ? buf_text(&cause) : "see Larder's log");
	buf_free(&cause);
}

static void
try_range(struct visit *visit, const struct sample *sample)
{
	struct http_call *call = prepare(visit, "GET", visit->front->url, sample->path);
	int64_t offset = sample->size / 2, size = sample->size - offset;

	http_header(call, "Range: bytes=%" PRId64 "-", offset);
	http_run(call, 1);
	if (require(
	        visit, has_reply(call, 206, sample->bytes + offset, size), sample->name, "range"))
		check_say(CHECK_OK, "front server: a range");
}

static void
try_artifacts(struct visit *visit)
{
	struct sample small = { "a small artifact", SMALL_SIZE },
	              large = { "a large artifact", LARGE_SIZE };

	if (try_round_trip(visit, &small) && try_round_trip(visit, &large)) {
		judge_hand_over(visit);
		try_range(visit, &large);
	}
	free(small.bytes);
	free(large.bytes);
}

/* GetCapabilities needs the token, and takes an empty message when a header names the project. */
static void
try_grpc(struct visit *visit)
{
	static const char empty_message[5];
	const char *url = visit->front->grpc_url ?: visit->front->url;
	struct http_call *call = prepare(
	    visit, "POST", url, "/build.bazel.remote.execution.v2.Capabilities/GetCapabilities");

	call->needs_http2 = true;
	call->body = (struct http_body){ empty_message, .size = sizeof(empty_message) };
	http_header(call, "Content-Type: application/grpc");
	http_header(call, "TE: trailers");
	http_header(call, "X-Tuist-Project-Handle: %s", project.name);
	http_run(call, 1);

	const char *status = http_reply_header(call, "grpc-status");
	if (text_equal(status, "0") && call->reply.size > sizeof(empty_message)) {
		check_say(CHECK_OK, "gRPC: %s answers a call", url);
	} else if (status != NULL) {
		check_say(CHECK_FAILED, "gRPC: %s answers with the status %d", url,
		    (int)strtol(status, NULL, 10));
		check_mend("see Larder's log, and the front server's error log");
	} else if (visit->front->grpc_url != NULL) {
		check_say(CHECK_FAILED, "gRPC: %s: %s", url,
		    call->status == 0 ? call->error : "the reply has no gRPC status");
		check_mend("correct the URL; only nginx and Caddy serve gRPC, with Larder's files");
	} else {
		check_say(CHECK_SKIPPED,
		    "gRPC: %s does not offer it; for another port, such as nginx's 8081, give "
		    "--grpc-url",
		    url);
	}
}

static bool
go_on(int64_t items, int64_t bytes)
{
	return true;
}

/* Also takes what a check that was killed has left. */
static void
clean_up(void)
{
	struct token *tokens = NULL;
	struct buf account = { 0 };
	size_t count = 0;
	bool is_clean = tokens_list(&tokens, &count);

	for (const struct token *token = tokens; token != NULL && token < tokens + count; token++)
		if (text_equal(token->name, TOKEN_NAME) &&
		    text_equal(token->rights.scope.name, project.name))
			is_clean &= token_revoke(token);
	free(tokens);

	is_clean &= clean_request(&project, ctl_operator()) == R_DONE &&
	    clean_finish_project(&project, go_on) == R_DONE;
	buf_printf(&account, "%s/%.*s", settings.storage_dir, (int)strcspn(project.name, "/"),
	    project.name);
	rmdir(account.data);
	buf_free(&account);
	if (!is_clean) {
		check_say(
		    CHECK_WARNING, "front server: not all of %s is removed yet", project.name);
		check_mend("nothing; the worker will go on, and the token expires");
	}
}

static void
try_with_token(struct visit *visit)
{
	struct token token = { .name = TOKEN_NAME,
		.rights = { .scope = project, .most = RIGHT_WRITE },
		.expires_at = clock_wall() + TOKEN_LIFE };
	int lock = lock_take("check", LOCK_EXCLUSIVE);
	sigset_t stopping, before;

	/* Ctrl-C waits for the clean-up. Each call has a time-out. */
	sigemptyset(&stopping);
	sigaddset(&stopping, SIGINT);
	sigaddset(&stopping, SIGTERM);
	sigaddset(&stopping, SIGHUP);
	sigprocmask(SIG_BLOCK, &stopping, &before);

	tokens_start();
	if (token_add(&token, &visit->secret)) {
		try_artifacts(visit);
#ifdef WITH_REAPI
		try_grpc(visit);
#else
		(void)try_grpc;
		check_say(CHECK_SKIPPED, "gRPC: this Larder was built without it");
#endif
	} else {
		check_say(CHECK_FAILED, "front server: cannot make a token: %s", strerror(errno));
		check_mend("make room in %s", settings.data_dir);
	}
	clean_up();
	lock_release(lock);
	sigprocmask(SIG_SETMASK, &before, NULL);
}

void
check_front(const struct front *front)
{
	struct visit visit = { front };
	const char *refusal;

	ctl_open_store();
	if (!service_is_running(SERVICE_POOL)) {
		check_say(
		    CHECK_FAILED, "front server: no pool is running on %s", settings.data_dir);
		check_mend("start larder-fcgi, or give larderctl the settings that it runs with");
	} else if ((refusal = store_check(false)) != NULL) {
		check_say(CHECK_FAILED, "front server: not tried: %s", refusal);
	} else if (try_up(&visit)) {
		try_with_token(&visit);
	}
	http_free(&visit.call);
}
