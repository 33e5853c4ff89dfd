"""Uploads that are huge, slow, too many or in a race, and their limits."""
import contextlib
import os
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import KIB, MIB, wait_for
from harness.blobs import Blob, chunk
from harness.client import read_reply
from harness.processes import memory, replace_pool_processes
from harness.stack import children_of


def at_once(count, work):
    barrier = threading.Barrier(count)

    def run(number):
        barrier.wait()
        return work(number)

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(run, range(count)))


@pytest.mark.uninstrumented
def test_two_gibibytes_stream_through_in_constant_memory(make_stack):
    stack = make_stack(worker=False, FCGI_PROCESSES=1)
    client, block = stack.client(), os.urandom(MIB - 8)
    client.timeout = 300
    Blob(client).holding(bytes(MIB))
    pids = stack.pool_pids() + children_of(stack.pid("front"))
    before = memory(pids, "VmRSS")

    blob = Blob(client).holding(b"%8d" % number + block for number in range(2048))
    assert memory(pids, "VmHWM") - before < 4 * MIB
    tail = blob.get({"Range": f"bytes={2047 * MIB}-"})
    assert (tail.status, tail.body) == (206, b"%8d" % 2047 + block)
    assert read_reply(Blob(client).begin(2048 * MIB + 1)).is_error(413)


@pytest.mark.parametrize("size", [KIB, 400 * KIB])
def test_of_racing_writers_one_wins_whole(stack, size):
    blob, bodies = Blob(stack.client(), "gradle"), [os.urandom(size) for _ in range(12)]
    before = set(stack.temp_files())
    outcomes = at_once(12, lambda number: (blob.put(bodies[number]).status, blob.get()))

    statuses = [status for status, _ in outcomes]
    assert sorted(statuses) == [200] * 11 + [201]
    assert all(reply.is_hit(bodies[statuses.index(201)]) for _, reply in outcomes)
    assert len(stack.files(blob.client.project)) == 1
    assert set(stack.temp_files()) <= before


def test_an_upload_under_way_is_a_miss_and_can_be_overtaken(make_stack):
    stack = make_stack()
    blob = Blob(stack.client(), "gradle")
    with blob.begin(MIB) as slow:
        slow.sendall(bytes(MIB - 1))
        wait_for(stack.temp_files, "the upload to begin")
        assert blob.get().is_error(404)
        blob.holding(b"quick")
        slow.sendall(b"\0")
        assert read_reply(slow).status == 200
    assert blob.get().is_hit(b"quick")
    assert stack.temp_files() == []


def test_an_oversize_upload_leaves_nothing(make_stack):
    stack = make_stack(MAX_ARTIFACT_SIZE="1M")
    blob = Blob(stack.client())
    assert read_reply(blob.begin(MIB + 1)).is_error(413), "before any of the body is sent"
    assert blob.put(iter([bytes(MIB), b"x"])).is_error(413)
    assert blob.put(bytes(8 * MIB)).is_error(413)
    assert stack.files() == stack.temp_files() == []
    blob.holding(bytes(MIB))


def test_an_idle_upload_is_given_up(make_stack):
    stack = make_stack(UPLOAD_IDLE_TIMEOUT="300ms")
    blob = Blob(stack.client())
    for length, start in ((MIB, bytes(600 * KIB)), (None, chunk(b"x")), (10, b"")):
        with blob.begin(length) as sock:
            sock.sendall(start)
            assert read_reply(sock).is_error(408)
    assert stack.files() == stack.temp_files() == []


def test_stalled_uploads_leave_threads_for_hits(make_stack):
    stack = make_stack(FCGI_PROCESSES=1, FCGI_THREADS=8)
    client = stack.client()
    hit, stalled = Blob(client).holding(b"hit"), []
    for count in range(1, 7):
        stalled.append(Blob(client).begin(MIB))
        stalled[-1].sendall(bytes(MIB - 1))
        wait_for(lambda: len(stack.temp_files()) == count, "the upload to begin")

    def last_thread_is_taken():
        stalled.append(Blob(client).begin(MIB))
        stalled[-1].sendall(bytes(MIB - 1))
        return len(stack.temp_files()) == 7

    wait_for(last_thread_is_taken)
    refused = Blob(client).put(b"x")
    assert refused.is_error(503) and refused.headers["Retry-After"]
    assert hit.get().is_hit(b"hit")
    for sock in stalled:
        sock.close()
    wait_for(lambda: Blob(client).put(b"x").status == 204, "uploads to be taken again")


def test_parts_outlive_the_processes_that_took_them(make_stack):
    stack = make_stack()
    client, parts = stack.client(), [os.urandom(100 * KIB) for _ in range(3)]
    upload = client.start_module("hash", "name")
    interruptions = (replace_pool_processes, lambda stack: stack.kill("pool"), type(stack).restart)
    for number, interrupt in enumerate(interruptions, 1):
        assert client.put_part(upload, number, parts[number - 1]).status == 204
        interrupt(stack)
    assert client.complete(upload, [1, 2, 3]).status == 204
    assert client.get_module("hash", "name").is_hit(b"".join(parts))


def test_racing_completions_publish_one_whole_module(stack):
    client, parts = stack.client(), [os.urandom(200 * KIB) for _ in range(4)]
    for hash in ("one", "two", "three"):
        upload = client.start_module(hash, "name")
        assert {reply.status for reply in
                at_once(4, lambda n: client.put_part(upload, n + 1, parts[n]))} == {204}
        statuses = {reply.status for reply in
                    at_once(8, lambda _: client.complete(upload, [1, 2, 3, 4]))}
        assert statuses in ({204}, {204, 404})
        assert client.get_module(hash, "name").is_hit(b"".join(parts))


def test_the_parts_together_are_held_to_the_artifact_limit(make_stack):
    client = make_stack(MAX_ARTIFACT_SIZE=1000).client()
    upload = client.start_module("hash", "name")
    assert client.put_part(upload, 1, bytes(600)).status == 204
    assert client.put_part(upload, 2, bytes(401)).is_error(422)
    assert client.put_part(upload, 2, bytes(400)).status == 204
    assert client.complete(upload, [1, 2]).status == 204


def test_a_project_may_have_only_so_many_uploads_open(make_stack):
    stack = make_stack(MULTIPART_MAX_SESSIONS=2)
    client = stack.client()
    uploads = [client.start_module(hash, "name") for hash in ("one", "two")]
    refused = client.api("POST", "module/start", hash="three", name="name")
    assert refused.is_error(429) and refused.headers["Retry-After"]
    assert stack.client().start_module("three", "name")

    assert client.put_part(uploads[0], 1, b"x").status == 204
    assert client.complete(uploads[0], [1]).status == 204
    assert client.start_module("three", "name")


def test_an_idle_multipart_upload_expires_and_is_swept(make_stack):
    stack = make_stack(worker=False)
    client = stack.client()
    upload = client.start_module("hash", "name")
    assert client.put_part(upload, 1, b"x").status == 204

    stack.sql("UPDATE multipart_sessions SET touched_at = touched_at - 4 * 60000")
    assert client.put_part(upload, 2, b"y").status == 204
    stack.sql("UPDATE multipart_sessions SET touched_at = touched_at - 4 * 60000")
    assert client.put_part(upload, 3, b"z").status == 204, "each part renews it"

    stack.sql("UPDATE multipart_sessions SET touched_at = touched_at - 5 * 60000")
    assert client.complete(upload, [1, 2, 3]).is_error(404)
    stack.once()
    assert stack.files() == stack.temp_files() == []


def test_a_front_server_that_stalls_within_a_head_holds_up_no_other(make_stack):
    stack = make_stack(FCGI_PROCESSES=1, UPLOAD_IDLE_TIMEOUT="10m")
    folder = os.open(stack.dir / "run", os.O_PATH)
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(os.close, folder)
        stalled = cleanup.enter_context(socket.socket(socket.AF_UNIX))
        stalled.connect(f"/proc/self/fd/{folder}/fcgi.sock")
        stalled.sendall(b"\x01")
        assert all(stack.client().get_cas("absent").status == 404 for _ in range(5))
