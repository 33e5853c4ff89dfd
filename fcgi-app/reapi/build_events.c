/*
 * The Build Event Service. Events hold secrets, so only a summary of each build is kept, and none
 * of it is logged.
 *
 * A front server passes a reply on only once the request has ended, so a stream is acknowledged
 * when its client has finished sending. One that breaks before then is sent again from its start.
 */
#include "auth/auth.h"
#include "builds.h"
#include "reapi/grpc.h"
#include "reapi/reapi.h"
#include "server.h"
#include "settings/settings.h"
#include "stall.h"

/* Fields that reapi.proto has in comments. */
#define REQUEST_EVENT 4
#define ORDERED_EVENT 3
#define EVENT_OF_BAZEL 60
#define ANY_VALUE 2
#define BAZEL_STARTED 5
#define BAZEL_FINISHED 14
#define BAZEL_METRICS 24
#define METRICS_ACTIONS 1

#define SILENCE_MAX (6 * HOURS)

/* Streams without a token of their project give way to those with one, as if they were another's.
 */
#define NO_TOKEN "anyone"

struct stream {
	Pb__OrderedEvent *first;
	int64_t count;
	struct build build;
	int64_t finished_at;
};

static void
note_start(struct stream *stream, struct span packed)
{
	Pb__BuildStarted *started = message_unpack(&pb__build_started__descriptor, packed);

	if (started != NULL) {
		stream->build.started_at =
		    message_time(started->start_time) ?: started->start_time_millis;
		build_set_word(stream->build.command, started->command);
	}
	message_free(started);
}

static void
note_finish(struct stream *stream, struct span packed)
{
	Pb__BuildFinished *finished = message_unpack(&pb__build_finished__descriptor, packed);

	if (finished != NULL && finished->exit_code != NULL) {
		stream->finished_at =
		    message_time(finished->finish_time) ?: finished->finish_time_millis;
		build_set_word(stream->build.outcome, finished->exit_code->name);
	}
	message_free(finished);
}

/* Bazel 4 counts no hits, and later releases count them in one of two ways. */
static void
note_actions(struct build *build, struct span packed)
{
	Pb__ActionSummary *summary = message_unpack(&pb__action_summary__descriptor, packed);

	if (summary == NULL)
		return;
	build->actions = summary->actions_executed;
	if (summary->remote_cache_hits > 0 || summary->n_runner_count > 0)
		build->cache_hits = summary->remote_cache_hits;
	for (size_t i = 0; i < summary->n_runner_count; i++)
		if (text_equal(summary->runner_count[i]->name, "remote cache hit"))
			build->cache_hits = summary->runner_count[i]->count;
	message_free(summary);
}

/* An event that cannot be read is acknowledged all the same: it is not worth a failed build. */
static void
note(struct stream *stream, struct span event)
{
	struct field field;

	if (!field_last(event, ORDERED_EVENT, &event) ||
	    !field_last(event, EVENT_OF_BAZEL, &event) || !field_last(event, ANY_VALUE, &event))
		return;
	for (struct span actions; field_next(&event, &field);) {
		if (field.number == BAZEL_STARTED)
			note_start(stream, field.value);
		else if (field.number == BAZEL_FINISHED)
			note_finish(stream, field.value);
		else if (field.number == BAZEL_METRICS &&
		    field_last(field.value, METRICS_ACTIONS, &actions) && actions.size > 0)
			note_actions(&stream->build, actions);
	}
}

/* On false, the call has been refused. */
static bool
take_event(struct call *call, struct stream *stream)
{
	struct span packed;
	Pb__OrderedEvent *event = field_last(span_of(&call->packed), REQUEST_EVENT, &packed)
	    ? message_unpack(&pb__ordered_event__descriptor, packed)
	    : NULL;

	if (event == NULL) {
		grpc_refuse_malformed(call);
		return false;
	}
	stream->first = stream->first ?: event;

	bool is_next = event->sequence_number > 0 &&
	    event->sequence_number - stream->first->sequence_number == stream->count++;
	if (event != stream->first)
		message_free(event);
	if (is_next)
		note(stream, packed);
	else
		reply_error(call->req, 400, "Events must have consecutive sequence numbers");
	return is_next;
}

static void
acknowledge(struct call *call, const struct stream *stream)
{
	Pb__OrderedEvent ack = PB__ORDERED_EVENT__INIT;

	ack.stream_id = stream->first->stream_id;
	for (int64_t i = 0; i < stream->count; i++) {
		ack.sequence_number = stream->first->sequence_number + i;
		if (!grpc_send(call, &ack))
			return;
	}
	grpc_end(call);
}

static void
receive(struct call *call, bool is_listed)
{
	struct stream stream = { .build = { call->req->project, .duration = -1, .actions = -1,
		                     .cache_hits = -1, .outcome = "unknown" } };
	enum result result = R_DONE;

	call->silence = SILENCE_MAX;
	while (result == R_DONE)
		result = take_event(call, &stream) ? grpc_next(call) : R_FAILED;
	if (result == R_MISSING) {
		if (is_listed && stream.build.started_at > 0) {
			if (stream.finished_at >= stream.build.started_at)
				stream.build.duration =
				    stream.finished_at - stream.build.started_at;
			builds_add(&stream.build);
		}
		acknowledge(call, &stream);
	}
	message_free(stream.first);
}

/* A stream holds its thread for as long as it lasts, so streams get half of them at most. */
static void
publish_stream(struct call *call)
{
	static metric streams;
	struct request *req = call->req;
	bool has_token = auth_token_may(req, ACTION_READ);
	const char *owner = has_token ? req->project.name : NO_TOKEN;

	conn_set_project(req->conn, owner);
	if (++streams > settings.fcgi_threads / 2
	        ? stall_free_stream_for(owner)
	        : !server_is_saturated() || stall_free_thread_for(owner))
		receive(call, has_token);
	else
		reply_error(req, 503, "Too many streams of build events are open; try again");
	streams--;
}

static void
publish_lifecycle(struct call *call)
{
	grpc_reply(call, &(Pb__Empty)PB__EMPTY__INIT);
}

void
build_events_stream(struct request *req)
{
	grpc_serve(req, &pb__empty__descriptor, CALL_ON_EVENTS | CALL_STREAMS_IN, publish_stream);
}

void
build_events_lifecycle(struct request *req)
{
	grpc_serve(req, &pb__empty__descriptor, CALL_ON_EVENTS, publish_lifecycle);
}
