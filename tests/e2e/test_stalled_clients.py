"""Clients that stop sending or reading hold up no other."""
import contextlib
import os
import socket
import struct

import pytest

from harness import MIB, wait_for
from harness.blobs import Blob
from harness.client import read_reply
from harness.reapi import PATHS, Reapi, digest, frame, pb

THREADS = 8
LARGE = os.urandom(MIB) * 16  # more than the buffers on its way hold


@pytest.fixture
def stack(make_stack):
    return make_stack(worker=False, FCGI_PROCESSES=1, FCGI_THREADS=THREADS,
                      UPLOAD_IDLE_TIMEOUT="5m")


@pytest.fixture
def keep(stack):
    """Keeps a socket open until the test is over."""
    with contextlib.ExitStack() as cleanup:
        yield cleanup.enter_context


def begin_call(client, name, body, length):
    sock = client.begin(
        "POST", PATHS[name], {"Content-Type": "application/grpc", "Content-Length": length})
    sock.sendall(body)
    return sock


def call_with_a_wrong_token(stack, client):
    return lambda: begin_call(stack.client(token="wrong"), "FindMissingBlobs", b"\0\0", 100)


def refused_upload(stack, client):
    """Straight to the pool, since nginx closes the connection as soon as it has the refusal."""
    params = dict(REQUEST_METHOD="PUT", REQUEST_URI="/cache/a/b/gradle/abcd", CONTENT_LENGTH="100")
    pairs = "".join(f"{len(name):c}{len(value):c}{name}{value}" for name, value in params.items())
    records = (1, b"\0\1" + bytes(6)), (4, pairs.encode()), (4, b"")

    def begin():
        sock, folder = socket.socket(socket.AF_UNIX), os.open(stack.dir / "run", os.O_PATH)
        sock.connect(f"/proc/self/fd/{folder}/fcgi.sock")
        os.close(folder)
        sock.sendall(b"".join(struct.pack(">BBHHxx", 1, kind, 1, len(content)) + content
                              for kind, content in records))
        return sock

    return begin


def body_of_a_query(stack, client):
    target = f"/cache/{client.project}/turbo/v8/artifacts"
    return lambda: client.begin("POST", target, {"Content-Length": 100})


def message_of_a_query(stack, client):
    body = frame(pb.FindMissingBlobsRequest(
        instance_name=client.project, blob_digests=[digest(b"x")] * 100))
    return lambda: begin_call(client, "FindMissingBlobs", body[:-1], len(body))


def download(stack, client):
    assert client.tool("PUT", "ccache/large", LARGE).status // 100 == 2
    return lambda: client.begin("GET", f"/cache/{client.project}/ccache/large", {})


def stream_read(stack, client):
    api = Reapi.of(stack, client)
    body = frame(pb.ReadRequest(resource_name=api.name(*api.put(LARGE))))
    return lambda: begin_call(client, "Read", body, len(body))


@pytest.mark.parametrize("kind", [call_with_a_wrong_token, refused_upload, body_of_a_query,
                                  message_of_a_query, download, stream_read])
def test_stalled_clients_leave_threads_for_others(stack, keep, kind):
    other = stack.client()
    other.timeout = 20  # less than the time for which a refused body is drained
    hit, stall = Blob(other).holding(b"hit"), kind(stack, stack.client())
    for _ in range(THREADS + 2):
        keep(stall())
    for _ in range(20):
        assert hit.get().is_hit(b"hit")
    wait_for(lambda: Blob(other).put(b"x").status == 204, "an upload to be taken")


def test_stalled_uploads_leave_room_for_those_of_another_project(stack, keep):
    client, other = stack.client(), stack.client()
    for count in range(1, THREADS):
        keep(Blob(client).begin(MIB)).sendall(bytes(MIB - 1))
        wait_for(lambda: len(stack.temp_files()) == count, "the upload to begin")
    assert Blob(client).put(b"x").is_error(503)
    wait_for(lambda: Blob(other).put(b"x").status == 204, "an upload to be taken")
    assert len(stack.files()) == 1, "nothing is kept of the upload that was disconnected"


def test_the_project_with_the_most_stalled_clients_loses_them_first(stack, keep):
    quiet = stack.client()
    hit, slow = Blob(quiet).holding(b"hit"), Blob(quiet)
    upload = keep(slow.begin(MIB))
    upload.sendall(bytes(MIB - 1))
    wait_for(stack.temp_files, "the upload to begin")

    stall = body_of_a_query(stack, stack.client())
    for _ in range(THREADS + 2):
        keep(stall())
    for _ in range(20):
        assert hit.get().is_hit(b"hit")
    upload.sendall(b"\0")
    assert read_reply(upload).status == 204
    assert slow.get().is_hit(bytes(MIB))
