"""What an upload may cost the cache, what its reply promises, and how a refusal is reported."""
import contextlib
import os
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from harness import KIB, MIB, new_id, sha256, wait_for
from harness.blobs import chunk, hang_up
from harness.client import read_reply
from harness.faults import WAIT
from harness.reapi import Code, Reapi, digest, pb
from harness.store import fill, problems, put, put_many, serves

LIMIT = dict(STORAGE_MAX_SIZE="20MiB")


def announce(stack, client):
    session = client.start_module("abcd", "A.zip")
    for method, target, size in [
            ("POST", client.target(f"cas/{new_id()}"), 15 * MIB),
            ("POST", client.target(f"cas/{new_id()}"), 8 * MIB),
            ("PUT", f"/cache/{client.project}/ccache/a", 8 * MIB),
            ("POST", client.target("module/part", upload_id=session, part_number=1), 8 * MIB)]:
        sock = client.begin(method, target, {"Content-Length": size})
        sock.sendall(b"x")
        hang_up(sock)
    api, blob = Reapi.of(stack, client), pb.Digest(hash="0" * 64, size_bytes=8 * MIB)
    with pytest.raises(grpc.RpcError):
        api.write_messages([dict(resource_name=api.name(blob, upload=True), data=b"x")])


def send_chunked(stack, client):
    sock = client.begin("POST", client.target(f"cas/{new_id()}"), {"Transfer-Encoding": "chunked"})
    with sock:
        with contextlib.suppress(OSError):
            sock.sendall(chunk(bytes(25 * MIB)) + chunk(b""))
        assert read_reply(sock).is_error(507)


def send_parts(stack, client):
    session = client.start_module(new_id(), "A.zip")
    replies = [client.put_part(session, number, bytes(2 * MIB)) for number in range(1, 16)]
    assert replies[-1].is_error(507)


def send_compressed(stack, client):
    body = bytes(25 * MIB)
    with pytest.raises(grpc.RpcError) as refusal:
        Reapi.of(stack, client).write(digest(body), body, zstd=True)
    assert refusal.value.code() == Code.RESOURCE_EXHAUSTED


def send_wrong_bytes(stack, client):
    assert client.tool("PUT", f"bazel/cas/{'0' * 64}", bytes(8 * MIB)).status in (422, 507)


@pytest.mark.parametrize("worker", [False, True])
def test_announced_bytes_evict_nothing(make_stack, worker):
    stack = make_stack(worker=worker, **LIMIT)
    client = stack.client()
    stored = fill(client, 16, MIB)
    announce(stack, stack.client())
    stack.once("evict")
    assert serves(client, stored)


@pytest.mark.parametrize("send", [send_chunked, send_parts, send_compressed, send_wrong_bytes])
def test_uploads_that_end_refused_cost_half_of_the_cache_at_most(make_stack, send):
    stack = make_stack(**LIMIT)
    client = stack.client()
    stored = list(fill(client, 64, 256 * KIB).items())
    for _ in range(3):
        send(stack, stack.client())
        stack.once("evict")
    assert serves(client, dict(stored[-39:])), "10 MiB, less the file that crosses that line"
    assert serves(client, fill(client, 10, 256 * KIB)), "small uploads go on beside abandoned parts"


def test_an_upload_may_take_what_is_free_though_that_is_more_than_half(make_stack):
    stack = make_stack(**LIMIT)
    client = stack.client()
    stored = fill(client, 1, MIB)
    assert serves(client, {**stored, **dict([put(client, 15 * MIB)])})


def test_many_small_sessions_leave_room_for_small_uploads(make_stack):
    stack = make_stack(worker=False, **LIMIT)
    client, other = stack.client(), stack.client()
    fill(client, 16, MIB)
    replies = [other.put_part(other.start_module(new_id(), "A.zip"), 1, bytes(500 * KIB))
               for _ in range(24)]
    assert replies[-1].is_error(507) and serves(client, fill(client, 5, 500 * KIB))


def test_parts_that_were_accepted_are_joined_without_more_room(make_stack):
    stack = make_stack(worker=False, **LIMIT)
    client, body = stack.client(), os.urandom(6 * MIB + 1)
    stored = fill(client, 10, MIB)
    assert client.put_module("abcd", "A.zip", body, part_size=2 * MIB).status == 204
    assert client.get_module("abcd", "A.zip").is_hit(body) and serves(client, stored)


def test_without_a_worker_expired_parts_make_way(make_stack):
    stack = make_stack(worker=False, **LIMIT)
    client = stack.client()
    fill(client, 10, MIB)
    assert client.put_part(client.start_module("abcd", "A.zip"), 1, bytes(8 * MIB)).status == 204
    assert client.put_cas(new_id(), bytes(4 * MIB)).is_error(507)
    stack.sql("UPDATE multipart_sessions SET touched_at = touched_at - 301000")
    wait_for(lambda: client.put_cas(new_id(), bytes(4 * MIB)).status == 204)
    assert len(stack.files()) == 11


@pytest.mark.parametrize("loss", ["evict", "clean"])
@pytest.mark.parametrize("route", ["cas", "gradle", "bazel", "nx", "grpc"])
def test_a_repeat_that_is_acknowledged_is_stored_though_the_first_went(make_stack, route, loss):
    stack = make_stack(worker=False)
    client, body = stack.client(), os.urandom(3 * MIB)
    method, target = {
        "cas": ("POST", client.target("cas/ABCD")), "gradle": ("PUT", client.target("gradle/a")),
        "nx": ("PUT", f"/cache/{client.project}/nx/v1/cache/a"),
    }.get(route, ("PUT", f"/cache/{client.project}/bazel/cas/{sha256(body)}"))
    assert client.request(method, target, body).status < 300

    def lose_the_first():
        wait_for(lambda: stack.metric("received_bytes_total") > len(body) + 64 * KIB)
        stack.evict_all() if loss == "evict" else stack.ctl("clean", client.project)
        assert stack.files() == []

    if route == "grpc":
        api = Reapi.of(stack, client)

        def messages():
            yield dict(resource_name=api.name(digest(body), upload=True), data=body[:MIB])
            yield dict(write_offset=MIB, data=body[MIB:2 * MIB])
            lose_the_first()
            yield dict(write_offset=2 * MIB, data=body[2 * MIB:], finish_write=True)

        assert api.write_messages(messages()) == len(body)
    else:
        with client.begin(method, target, {"Content-Length": len(body)}) as sock:
            sock.sendall(body[:-1])
            lose_the_first()
            sock.sendall(body[-1:])
            assert read_reply(sock).status < 300
    assert client.request("GET", target).is_hit(body)


def test_a_repeat_needs_no_room(s3_stack):
    stack = s3_stack(**LIMIT)
    client = stack.client()
    (large, body), *_ = stored = [put(client, 12 * MIB), *fill(client, 7, MIB).items()]
    assert client.put_cas(large, body).status == 204
    assert client.put_cas(large, iter([body])).status == 204
    assert client.put_cas(large, body, {"tuist-checksum-sha256": "0" * 64}).is_error(422)
    assert serves(client, dict(stored)) and stack.metric("uploads_refused_total") == 0


def test_the_operator_is_told_why_uploads_are_refused(s3_stack, proxy):
    stack = s3_stack(STORAGE_MAX_SIZE="2MiB")
    client = stack.client()
    fill(client, 20, 100 * KIB)
    assert problems(stack) == [] and b"role=alert" not in client.request("GET", "/status").body
    for _ in range(3):
        assert client.put_cas(new_id(), bytes(100 * KIB)).is_error(507)

    [problem] = problems(stack)
    assert "3 uploads were refused" in problem and "not in S3 yet" in problem
    assert "The upload job has never run" in problem
    assert "PROBLEM: 3 uploads were refused" in stack.ctl("status").stdout
    assert b"not in S3 yet" in client.request("GET", "/status").body
    assert stack.metric("uploads_refused_total", reason="not_in_s3") == 3

    proxy.rule = lambda exchange: exchange.refuse(403, "AccessDenied")
    stack.once("upload", check=False)
    assert "and failed" in problems(stack)[0]


def test_a_folder_that_uploads_make_at_the_same_time_is_counted_once(make_stack):
    stack = make_stack(worker=False, FCGI_PROCESSES=4)
    for _ in range(40):
        put_many(stack.client(), 8, shard="ABCD")
    assert stack.sql("SELECT folders FROM totals") == [(40 * 5,)]


def test_a_scan_does_not_count_the_folders_of_an_upload_in_flight_again(make_stack, faults):
    stack = make_stack(worker=False, **faults.settings)
    with ThreadPoolExecutor(1) as thread:
        with faults.on("sync", "redo.", WAIT, program="larder-fcgi"):
            upload = thread.submit(put, stack.client())
            faults.wait_for_hit()
            stack.once("orphans")
        upload.result()
    assert stack.sql("SELECT folders FROM totals") == [(5,)]
