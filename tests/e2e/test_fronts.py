"""What each front server's shipped configuration adds to the app: delivery, TLS and its errors."""
import contextlib
import http.client
import os
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import MIB, new_id, sha256, wait_for
from harness.blobs import Blob, chunk
from harness.client import read_reply
from harness.far_s3 import FarS3
from harness.fronts import FRONTS, FakePool, drop_kept_connections, pool_replaced, upload_window
from harness.stack import Stack
from harness.store import LARGE

CHECKSUM = "tuist-checksum-sha256"


@pytest.fixture(scope="module", params=FRONTS)
def spare(request, tmp_path_factory):
    """A stack with TLS whose pool a test may put aside."""
    stack = Stack(tmp_path_factory.mktemp("spare"), request.param, worker=False, tls=True).start()
    yield stack
    stack.stop()


def bytes_read_by(pids):
    return sum(int(open(f"/proc/{pid}/io").read().split()[1]) for pid in pids)


def test_a_large_hit_is_sent_by_the_front_server(spare):
    body = os.urandom(8 * MIB)
    blob = Blob(spare.client())
    assert blob.put(body, sha256(body)).status == 204
    before = bytes_read_by(spare.pool_pids())
    reply = blob.get()
    assert bytes_read_by(spare.pool_pids()) - before < MIB
    assert reply.is_hit(body)

    # A condition keeps it with the app, and the client cannot tell.
    streamed = blob.get({"If-None-Match": '"other"'})
    assert bytes_read_by(spare.pool_pids()) - before >= len(body)
    for name in ("Content-Type", "Content-Length", "ETag", "Cache-Control", "Accept-Ranges",
                 CHECKSUM):
        assert reply.headers.get_all(name) == [streamed.headers[name]], name
    assert reply.headers["X-Request-Id"]
    assert not [name for name in reply.headers if name.lower().startswith(("x-send", "x-larder"))]


def test_a_file_that_was_replaced_is_not_sent_from_memory(any_stack):
    blob = Blob(any_stack.client(), "gradle")
    for _ in range(3):
        body = os.urandom(LARGE)
        assert blob.holding(body).get().is_hit(body)
        assert blob.client.clean().status == 204


def test_names_that_need_escaping_are_delivered(any_stack):
    client, body = any_stack.client(), os.urandom(LARGE)
    for id in ("0~AB+c==", "ab c?d#e", "ab%41%2F", "ab{env.HOME}", "abcd.html", "abcd~", "abcdé"):
        assert client.put_cas(id, body).status == 204, id
        reply = client.get_cas(id)
        assert reply.is_hit(body), id
        assert reply.headers["Content-Type"] == "application/octet-stream"


def test_conditions_that_the_app_ignores_are_ignored(any_stack):
    body = os.urandom(LARGE)
    blob = Blob(any_stack.client()).holding(body)
    for condition in ({"If-Match": '"other"'},
                      {"If-Modified-Since": "Fri, 01 Jan 2100 00:00:00 GMT"},
                      {"If-Unmodified-Since": "Wed, 21 Oct 2015 07:28:00 GMT"}):
        assert blob.get(condition).is_hit(body), condition


@pytest.mark.parametrize("front", FRONTS)
def test_what_only_s3_has_is_a_hit_with_its_range_and_checksum(s3_stack, proxy, front):
    stack = s3_stack(front=front)
    blobs = {Blob(stack.client()): os.urandom(size) for size in (1000, LARGE)}
    for blob, body in blobs.items():
        assert blob.put(body, sha256(body)).status == 204
    etags = {blob: blob.get().headers["ETag"] for blob in blobs}
    stack.evict_all()
    assert stack.files() == []

    for blob, body in blobs.items():
        whole, part = blob.get(), blob.get({"Range": "bytes=100-299"})
        assert whole.is_hit(body)
        assert (part.status, part.body) == (206, body[100:300])
        assert part.headers["Content-Range"] == f"bytes 100-299/{len(body)}"
        for reply in whole, part:
            assert reply.headers.get_all(CHECKSUM) == [sha256(body)]
            assert reply.headers.get_all("ETag") == [etags[blob]]
            assert not [name for name in reply.headers if name.lower().startswith("x-amz-meta")]
    assert Blob(blob.client).get().is_error(404)
    assert stack.metric("hits_total", tier="s3") >= 3, "the small one may be on disk by its second"

    presigned = [each for each in proxy.seen if "X-Amz-Signature" in each.target]
    assert bool(presigned) == (front == "nginx")
    assert not any(stack.token in str(each.headers) for each in proxy.seen)


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_tls_serves_both_versions_of_http(spare, version):
    blob, body = Blob(spare.client()), os.urandom(3 * MIB)

    def curl(*options, input=None):
        return subprocess.run(
            ["curl", "-sS", f"--http{version}", "--cacert", spare.dir / "tls/cert.pem", *options,
             "-H", f"Authorization: Bearer {spare.token}", "-w", " %{http_code} %{http_version}",
             f"https://127.0.0.1:{spare.tls_port}{blob.target}"],
            input=input, env=spare.env(), stdout=subprocess.PIPE, check=True).stdout

    assert curl() == b'{"message":"Not in the cache"} 404 ' + version.encode()

    # Over HTTP/2, lighttpd 1.4.69 refuses a POST of unknown length.
    is_sized = (spare.front, version) == ("lighttpd", "2")
    upload = ("--data-binary", "@-") if is_sized else ("-X", "POST", "-T", "-")
    assert curl(*upload, input=body) == b" 204 " + version.encode()
    assert curl() == body + b" 200 " + version.encode()
    assert curl("-r", "5-9") == body[5:10] + b" 206 " + version.encode()


@pytest.mark.parametrize("is_chunked", [False, True], ids=["length", "chunked"])
def test_an_upload_reaches_the_app_before_it_is_complete(spare, is_chunked):
    blob, half = Blob(spare.client()), os.urandom(2 * MIB)
    frame = chunk if is_chunked else bytes
    with blob.begin(None if is_chunked else 2 * len(half)) as sock:
        sock.sendall(frame(half))
        if spare.front == "lighttpd" and is_chunked:
            # It cannot stream these, as docs/front-servers.md warns.
            wait_for(lambda: os.listdir(spare.dir / "run/lighttpd-uploads"), "the spool")
        else:
            wait_for(lambda: any(path.stat().st_size > MIB for path in spare.temp_files()), "a MiB")
        sock.sendall(frame(half) + frame(b""))
        assert read_reply(sock).status == 204
    assert blob.get().is_hit(half + half)


@pytest.mark.parametrize("method", ["PROPFIND", "MKCOL", "OPTIONS"])
def test_webdav_methods_reach_the_app(any_stack, method):
    reply = any_stack.client().request(method, "/up", headers={"Depth": "0"})
    assert reply.is_error(405)
    assert reply.headers["Allow"] == "GET, HEAD"


def test_a_long_token_reaches_the_app(any_stack):
    assert any_stack.client(token="t" * 16000).get_cas(new_id()).is_error(401)


def test_metrics_are_open_to_loopback_but_not_through_a_proxy(any_stack):
    client = any_stack.client(token=None)
    assert client.request("GET", "/metrics").status == 200
    assert client.request("GET", "/metrics", headers={"Forwarded": "for=unknown"}).is_error(401)


@pytest.mark.parametrize("head", [
    "GET /up HTTP/1.1\r\nHost: a b",
    "GET /up HTTP/1.1",
    "GET /%zz/../../.. HTTP/1.1\r\nHost: a",
    "POST /up HTTP/1.1\r\nHost: a\r\nContent-Length: many",
], ids=["host", "no-host", "path", "length"])
def test_a_malformed_request_is_a_json_error(any_stack, head):
    with socket.create_connection(("127.0.0.1", any_stack.port), 60) as sock:
        sock.sendall(f"{head}\r\n\r\n".encode())
        reply = read_reply(sock)

    # Go's HTTP server answers these in plain text, before Caddy sees them.
    assert reply.status == 400 if any_stack.front == "caddy" else reply.is_error(400)


def test_a_pool_that_is_down_is_a_json_error_until_it_is_back(spare):
    blob = Blob(spare.client()).holding(b"kept")
    with pool_replaced(spare):
        for reply in blob.get(), Blob(blob.client).put(b"new"):
            assert reply.is_error(502 if spare.front in ("nginx", "caddy") else 503)
            assert reply.headers["Cache-Control"] == "no-store"
    assert blob.get().is_hit(b"kept")


def test_a_pool_that_dies_before_it_answers_is_no_hit(spare):
    with pool_replaced(spare, b"", dies=True):
        for reply in Blob(spare.client()).get(), Blob(spare.client()).put(b"new"):
            assert reply.status >= 500 and reply.is_error(reply.status)


def test_a_pool_that_dies_in_a_download_cuts_it(spare):
    head = b"Status: 200 OK\r\nContent-Length: 100000\r\nX-Request-Id: 1\r\n\r\n"
    with pool_replaced(spare, head + bytes(50000), dies=True):
        with contextlib.suppress(http.client.IncompleteRead, ConnectionError):
            assert Blob(spare.client()).get().status >= 500


@pytest.mark.parametrize("file", ["storage/evicted", "token", "storage/../token"])
def test_a_file_that_is_gone_or_outside_the_store_is_not_sent(spare, file):
    head = (f"X-Sendfile: {spare.dir}/{file}\r\nX-Request-Id: 1\r\n"
            "Content-Type: application/octet-stream\r\nCache-Control: immutable\r\n\r\n")
    if spare.front == "nginx":
        head = f"X-Accel-Redirect: /.larder/file/../{file}\r\n\r\n"
    miss = (b"Status: 404 Not Found\r\nX-Request-Id: 2\r\nCache-Control: no-store\r\n"
            b'Content-Type: application/json\r\n\r\n{"message":"Not in the cache"}')
    with pool_replaced(spare, [head.encode(), miss]):
        reply = Blob(spare.client()).get()
    assert reply.is_error(404)
    assert reply.headers.get_all("Cache-Control") == ["no-store"]


def test_a_pool_that_dies_when_it_is_asked_again_is_no_hit(spare):
    head = (f"X-Sendfile: {spare.storage}/evicted\r\n" if spare.front != "nginx" else
            "X-Accel-Redirect: /.larder/file/evicted\r\n")
    with pool_replaced(spare, [f"{head}X-Request-Id: 1\r\n\r\n".encode(), b""], dies=True):
        assert Blob(spare.client()).get().status >= 400


def test_an_upload_over_http2_may_have_two_mib_in_flight(stack):
    assert upload_window(stack.grpc_port, "/google.bytestream.ByteStream/Write") == 2 * MIB


@pytest.mark.uninstrumented
def test_nginx_waits_for_s3_as_long_as_the_app_says(make_stack):
    """Of requests that S3 answers after 5.5 s, only those with a shorter limit are given up."""
    stack = make_stack(worker=False)

    def head(seconds):
        return (f"X-Accel-Redirect: /.larder/s3\r\nX-Larder-Stall-Timeout: {seconds}\r\n"
                f"X-Larder-Url: http://127.0.0.1:{far.port}/far/key\r\n\r\n").encode()

    with FarS3(0) as far, ThreadPoolExecutor(4) as threads:
        far.put("key", b"whole")
        far.fail(pause_at=1, seconds=5.5)
        replies = []
        drop_kept_connections(stack)
        with FakePool(stack.dir / "run/fcgi.sock", b"") as pool:
            for seconds in 5, 6, 31, 3600:
                pool.output = head(seconds)
                replies.append(threads.submit(Blob(stack.client()).get))
                wait_for(lambda: far.counts()["GET"] == len(replies), "nginx's request")
        assert isinstance(replies[0].exception(), (http.client.IncompleteRead, ConnectionError))
        assert all(reply.result().is_hit(b"whole") for reply in replies[1:])
