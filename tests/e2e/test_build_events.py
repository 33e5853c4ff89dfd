"""The Build Event Service, and the list of recent builds that it fills."""
import json
import os
import re
import signal
import threading
from pathlib import Path

import pytest

from harness import MIB, wait_for
from harness.client import read_reply
from harness.processes import memory
from harness.reapi import STREAM, Code, Reapi, code_of, pb

SECRET = "open-sesame"
START = 1_700_000_000


def build(start=START, command="test"):
    return [
        dict(started=dict(start_time=dict(seconds=start), command=command,
                          options_description=f"--remote_header={SECRET}")),
        dict(progress=dict(stdout=SECRET)),
        dict(finished=dict(finish_time=dict(seconds=start + 90, nanos=500_000_000),
                           exit_code=dict(name="TESTS_FAILED", code=3))),
        dict(build_metrics=dict(action_summary=dict(actions_executed=12, runner_count=[
            dict(name="total", count=12), dict(name="remote cache hit", count=7)])))]


def acknowledged(replies):
    acks = list(map(pb.PublishBuildToolEventStreamResponse.FromString, replies))
    assert all(ack.stream_id == STREAM for ack in acks)
    return [ack.sequence_number for ack in acks]


def builds(stack, *project):
    return json.loads(stack.ctl("builds", "--json", *project).stdout)


@pytest.fixture
def api(stack):
    return Reapi.of(stack, stack.client())


@pytest.fixture
def go_on():
    event = threading.Event()
    yield event
    event.set()


def paused(go_on):
    yield {}
    go_on.wait(120)
    yield {}


def test_only_a_summary_of_a_readers_build_is_kept(make_stack):
    stack = make_stack(worker=False, LOG_LEVEL="debug")
    api = Reapi(stack.grpc_port, stack.add_token("--read-only"), "acme/<app>")
    api.call("PublishLifecycleEvent", project_id=api.instance)
    assert acknowledged(api.publish(build())) == [1, 2, 3, 4]

    assert builds(stack) == builds(stack, api.instance) == [dict(
        project="acme/<app>", command="test", outcome="TESTS_FAILED", started_at_ms=START * 1000,
        duration_ms=90500, actions=12, cache_hits=7)]
    row = stack.ctl("builds").stdout.splitlines()[1].split()
    assert row[:4] + row[-3:] == "2023-11-14 22:13:20 test TESTS_FAILED 12 7 acme/<app>".split()
    for query, is_listed in ("", True), ("project=acme/%3Capp%3E", True), ("project=a/b", False):
        page = stack.client().request("GET", f"/status?{query}").body.decode()
        row = "acme/&#60;app&#62;</a>|2023-11-14 22:13:20|TESTS_FAILED|test|90 s|12|7"
        assert (row in re.sub("<td[^>]*>", "|", page)) == is_listed
    assert not any(SECRET.encode() in path.read_bytes()
                   for path in stack.dir.rglob("*") if path.is_file())


def test_tuists_headers_or_the_token_name_the_project(stack, api):
    account, handle = api.instance.split("/")
    tuist = Reapi(stack.grpc_port, stack.token, "", account)
    tuist.metadata.append(("x-tuist-project-handle", handle))
    own = Reapi(stack.grpc_port, stack.add_token("--project", api.instance), "")
    for age, each in enumerate([tuist, own]):
        each.call("PublishLifecycleEvent")
        assert acknowledged(each.publish(build(START + age))) == [1, 2, 3, 4]
    assert len(builds(stack, api.instance)) == 2


def test_long_streams_and_large_events_are_acknowledged_in_order(api):
    events = [{}] * 5000 + [dict(progress=dict(stdout="x" * 20 * MIB))]
    assert acknowledged(api.publish(events, first=7)) == list(range(7, 5008))


def test_a_gap_in_a_stream_is_invalid(api):
    for numbers in [1, 3], [1, 1], [0], [2 ** 63 - 1, -2 ** 63]:
        messages = [pb.PublishBuildToolEventStreamRequest(
            project_id=api.instance, ordered_build_event=dict(sequence_number=number)
        ).SerializeToString() for number in numbers]
        assert code_of(list, api.raw("PublishBuildToolEventStream", messages)) == (
            Code.INVALID_ARGUMENT)


def test_the_list_is_bounded_has_no_repeats_and_is_cleaned(stack, api):
    for start in [*range(1, 56), 55]:
        list(api.publish(build(start, command="<b>")))
    listed = builds(stack, api.instance)
    assert [each["started_at_ms"] // 1000 for each in listed] == list(range(55, 5, -1))
    assert listed[0]["command"] == "unknown"
    assert stack.client(api.instance).clean().status == 204
    assert builds(stack, api.instance) == []
    list(api.publish(build(1)))
    stack.ctl("clean", api.instance)
    assert builds(stack, api.instance) == []


def test_the_project_that_has_not_built_for_longest_makes_way(make_stack):
    stack = make_stack(worker=False)
    (stack.data / "builds").mkdir()
    for number in range(1000):
        (stack.data / "builds" / str(number)).write_text("damaged")
    os.utime(stack.data / "builds/500", (1, 1))
    list(Reapi.of(stack, stack.client()).publish(build()))
    names = os.listdir(stack.data / "builds")
    assert len(names) == 1000 and "500" not in names and len(builds(stack)) == 1


def test_a_public_projects_list_takes_nothing_without_a_token(make_stack):
    stack = make_stack(worker=False, PUBLIC_READ="acme")
    assert acknowledged(Reapi(stack.grpc_port, None, "acme/app").publish(build())) == [1, 2, 3, 4]
    assert builds(stack) == []


def open_streams(stack, project, count, go_on):
    """Returns once the pool has taken each one's first event."""
    def received():
        return stack.metric("received_bytes_total", protocol="grpc")

    api, before = Reapi.of(stack, stack.client(project)), received()
    list(api.publish([{}]))
    size = received() - before
    calls = [api.publish(paused(go_on)) for _ in range(count)]
    wait_for(lambda: received() == before + size * (count + 1))
    return calls


def test_a_stream_outlasts_the_idle_timeout_of_uploads(make_stack, go_on):
    stack = make_stack(worker=False, UPLOAD_IDLE_TIMEOUT="300ms")
    (call,) = open_streams(stack, "acme/app", 1, go_on)
    client = stack.client()
    for _ in range(2):
        with client.begin("POST", client.target("cas/id"), {"Content-Length": 9}) as upload:
            assert read_reply(upload).status == 408
    go_on.set()
    assert acknowledged(call) == [1, 2]


def test_stalled_clients_give_way_to_hits_and_silent_streams_do_not(make_stack, go_on):
    stack = make_stack(worker=False, FCGI_PROCESSES=1, FCGI_THREADS=16)
    client = stack.client("acme/app")
    assert client.put_cas("id", b"hit").status == 204
    calls = open_streams(stack, client.project, 8, go_on)
    stalled = [client.begin("POST", f"/cache/{client.project}/turbo/v8/artifacts",
                            {"Content-Length": 9}) for _ in range(12)]
    wait_for(lambda: client.get_cas("id").is_hit(b"hit") and "disconnected" in stack.log())
    go_on.set()
    assert [acknowledged(call) for call in calls] == [[1, 2]] * 8
    for sock in stalled:
        sock.close()


def test_one_project_cannot_take_all_the_streams(make_stack, go_on):
    stack = make_stack(worker=False, FCGI_PROCESSES=1, FCGI_THREADS=8)
    calls = open_streams(stack, "acme/busy", 4, go_on)
    busy, other = (Reapi(stack.grpc_port, stack.token, f"acme/{name}") for name in ("busy", "b"))
    assert code_of(list, busy.publish([{}])) == Code.UNAVAILABLE
    assert busy.put(b"uploads go on")
    wait_for(lambda: code_of(list, other.publish([{}])) == Code.OK)
    go_on.set()
    codes = [code_of(list, call) for call in calls]
    assert (codes.count(Code.OK), codes.count(Code.UNAVAILABLE)) == (3, 1)


def test_a_silent_stream_does_not_hold_up_a_restart(make_stack, go_on):
    stack = make_stack(worker=False, SHUTDOWN_TIMEOUT="10m")
    (call,) = open_streams(stack, "acme/app", 1, go_on)
    children = stack.pool_pids()
    os.kill(stack.pid("pool"), signal.SIGTERM)
    assert code_of(list, call) == Code.UNAVAILABLE
    wait_for(lambda: not any(Path(f"/proc/{pid}").exists() for pid in children))


@pytest.mark.uninstrumented
def test_hundreds_of_streams_leave_room_for_hits(make_stack, go_on):
    stack = make_stack(worker=False, FCGI_PROCESSES=1)
    calls = open_streams(stack, "acme/app", 250, go_on)
    client = stack.client("acme/app")
    assert client.put_cas("id", b"hit").status == 204 and client.get_cas("id").is_hit(b"hit")
    go_on.set()
    assert [acknowledged(call) for call in calls] == [[1, 2]] * 250
    assert memory(stack.pool_pids(), "VmHWM") < 48 * MIB
