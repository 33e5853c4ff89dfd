"""The protocols under /cache/ACCOUNT/PROJECT/, request by request."""
import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import pytest

from harness import SMALL, sha256, wait_for
from harness.client import Client

TURBO = "turbo/v8/artifacts/0123abcd"
OVERWRITABLE = ["ccache/ab/cd3fg", "sccache/a/b/c/abc", "metro/abcd", f"bazel/ac/{'a' * 64}",
                "maven/v1.1/org.acme/app/1f/buildinfo.xml", "files/nar/a.nar.xz", TURBO]


def turbo_headers(word):
    return {"x-artifact-tag": f"{word}+/= &%20", "x-artifact-duration": str(len(word)),
            "x-artifact-sha": word, "x-artifact-dirty-hash": word[::-1]}


def has_turbo_headers(reply, word):
    return all(reply.headers[name] == value for name, value in turbo_headers(word).items())


def test_last_write_wins_and_is_not_immutable(any_stack):
    client = any_stack.client()
    for path in OVERWRITABLE:
        assert client.tool("GET", path).status == client.tool("HEAD", path).status == 404
        for body in b"first", os.urandom(SMALL + 1), b"":
            assert client.tool("PUT", path, iter([body])).status // 100 == 2
            reply = client.tool("GET", path)
            assert reply.is_hit(body) and reply.headers["Cache-Control"] == "private, no-cache"
            assert client.tool("HEAD", path).status == 200


def test_tools_do_not_share_keys(stack):
    client = stack.client()
    assert client.tool("PUT", "ccache/abcd", b"x").status == 201
    for path in "maven/abcd", "sccache/abcd", "metro/abcd", "gradle/abcd", "nx/v1/cache/abcd":
        assert client.tool("GET", path).status == 404
    assert stack.client().tool("GET", "ccache/abcd").status == 404


def test_gradle_shares_its_store_with_tuists_plugin(stack):
    client = stack.client()
    assert client.tool("PUT", "gradle/k1", b"first").status == 201
    assert client.api("PUT", "gradle/k1", b"second").status == 200
    assert client.api("GET", "gradle/k1").is_hit(b"first")


def test_bazel_blobs_are_verified(stack):
    client, path = stack.client(), f"bazel/cas/{sha256(b'right')}"
    assert client.tool("PUT", path, b"wrong").is_error(422)
    assert client.tool("GET", path).status == 404
    assert client.tool("PUT", path, b"right").status == 200
    assert client.tool("PUT", path, b"wrong").is_error(422)
    assert client.tool("GET", path).is_hit(b"right")
    assert client.tool("GET", f"bazel/cas/{sha256(b'')}").is_hit(b"")
    assert client.tool("PUT", "bazel/ac/abc", b"").is_error(422)


def test_maven_is_asked_for_basic(stack):
    reply = stack.client(token=None).tool("GET", "maven/a/b")
    assert reply.status == 401 and reply.headers["WWW-Authenticate"].startswith("Basic ")


def test_nx_gets_only_the_statuses_it_knows(stack):
    client, path = stack.client(), "nx/v1/cache/123"
    assert [client.tool("PUT", path, body).status for body in (b"a", b"b")] == [200, 409]
    assert client.tool("GET", path).is_hit(b"a")
    reply = stack.client(token="wrong").tool("GET", path)
    assert (reply.status, reply.headers["Content-Type"]) == (401, "text/plain")


def test_webdav_properties(any_stack):
    client = any_stack.client()

    def properties(path):
        reply = client.tool("PROPFIND", f"sccache/{path}", headers={"Depth": "0"})
        assert reply.status == 207
        found = ElementTree.fromstring(reply.body)
        assert found.findtext(".//{DAV:}href").endswith(f"/sccache/{path}")
        assert found.findtext(".//{DAV:}getlastmodified").endswith(" GMT")
        is_folder = found.find(".//{DAV:}collection") is not None
        return is_folder, found.findtext(".//{DAV:}getcontentlength")

    assert properties("") == properties("a/b/c/") == properties("a/b") == (True, None)
    assert client.tool("PROPFIND", "sccache/.sccache_check").status == 404
    assert client.tool("MKCOL", "sccache/a/").status == 201
    assert client.tool("PUT", "sccache/a/%3Cx%26%3E", b"12345").status == 201
    assert properties("a/%3Cx%26%3E") == (False, "5")


def test_turbo_status_events_and_query(stack):
    client = stack.client()
    assert client.tool("GET", "turbo/v8/artifacts/status?slug=x").json() == {"status": "enabled"}
    assert client.tool("POST", "turbo/v8/artifacts/events", b"[]").status == 200
    assert client.tool("PUT", TURBO, b"body", turbo_headers("one")).status == 202
    found = client.tool("POST", "turbo/v8/artifacts", json.dumps({"hashes": ["0123abcd", "ff"]}))
    assert found.json() == {"ff": None, "0123abcd": {
        "size": 4, "taskDurationMs": 3, "tag": "one+/= &%20", "sha": "one", "dirtyHash": "eno"}}
    assert client.tool("POST", "turbo/v8/artifacts", '{"hashes": [1]}').status == 400
    assert client.tool("PUT", TURBO, b"other", {"x-artifact-tag": "x" * 1024}).status == 400
    assert client.tool("GET", TURBO).is_hit(b"body")


def test_turbo_headers_change_with_the_body(stack):
    client, words = stack.client(), ["alpha", "beta"]
    done = threading.Event()

    def overwrite(word):
        while not done.is_set():
            reply = client.tool("PUT", TURBO, word.encode() * 40000, turbo_headers(word))
            assert reply.status == 202

    with ThreadPoolExecutor() as threads:
        writers = [threads.submit(overwrite, word) for word in words]
        try:
            wait_for(lambda: client.tool("HEAD", TURBO).status == 200)
            for _ in range(150):
                reply = client.tool("GET", TURBO)
                word = reply.headers["x-artifact-sha"]
                assert reply.is_hit(word.encode() * 40000) and has_turbo_headers(reply, word)
        finally:
            done.set()
        assert [writer.result() for writer in writers] == [None, None]


def test_turbo_headers_reach_a_new_node(make_stack, bucket):
    first = make_stack(worker=False, **bucket.settings())
    client = first.client()
    client.tool("PUT", TURBO, b"body", turbo_headers("one"))
    first.once("upload")
    second = make_stack(worker=False, **bucket.settings())
    for tier in "s3", "disk":
        reply = second.client(client.project).tool("GET", TURBO)
        assert reply.is_hit(b"body") and has_turbo_headers(reply, "one")
        assert second.metric("hits_total", protocol="turbo", tier=tier) == 1
        second.once("hydrate")


def test_read_only_writes_are_turned_down_as_each_tool_needs(stack):
    client = stack.client(token=stack.add_token("--read-only"))
    for path, status in ("gradle/abcd", 202), ("metro/abcd", 202), ("files/ab/cd", 200):
        reply = client.tool("PUT", path, bytes(3 * SMALL))
        assert reply.status == status and reply.headers["X-Larder-Discarded"]
    for path in "nx/v1/cache/1", "ccache/abcd", TURBO:
        reply = client.tool("PUT", path, b"x")
        assert reply.status == 403
    assert reply.json()["error"]["code"] == "read_only" and reply.json()["error"]["message"]
    assert client.tool("DELETE", "files/ab/cd").is_error(403)
    assert stack.files(client.project) == []

    outsider = stack.client(token=stack.add_token("--project", "some/other"))
    assert outsider.tool("PUT", "gradle/abcd", b"x").is_error(403)
    assert outsider.tool("GET", TURBO).json()["error"]["code"] == "forbidden"


def test_faults_do_not_fail_builds(make_stack, tuist):
    stack = make_stack(STORAGE_MAX_SIZE="64K", SERVER_URL=tuist.url)
    tuist.answer = lambda call: (500, {})
    unchecked = Client(stack.port, "cannot-be-checked", "acme/app")
    for client in stack.client(), unchecked:
        for path, status in ("gradle/abcd", 202), ("metro/abcd", 202), ("nx/v1/cache/1", 403):
            assert client.tool("PUT", path, bytes(SMALL)).status == status
            assert client.tool("GET", path).status == 404
    for path in TURBO, "files/abcd", "sccache/.sccache_check":
        assert unchecked.tool("GET", path).status == 404
    assert unchecked.tool("PUT", "files/abcd", b"x").status == 200
    assert unchecked.tool("PUT", "sccache/.sccache_check", b"x").status == 503


class TestAcrossTiers:
    PATH = "ccache/manifest"

    @pytest.fixture
    def node(self, make_stack, bucket, proxy):
        stack = make_stack(worker=False, **bucket.settings(proxy.port))
        self.client, self.stack, self.proxy = stack.client(), stack, proxy
        assert self.client.tool("PUT", self.PATH, b"A").status == 201
        return stack

    def change(self, body):
        if body is None:
            assert self.client.tool("DELETE", self.PATH).status == 204
        else:
            assert self.client.tool("PUT", self.PATH, body).status == 201

    def expect(self, body):
        """Now, after the worker has caught up, and from S3 alone."""
        for step in lambda: None, lambda: self.stack.once("hydrate"), self.stack.evict_all:
            step()
            files, reply = self.stack.files(), self.client.tool("GET", self.PATH)
            assert reply.status == 404 if body is None else reply.is_hit(body)
        assert files == []

    def change_during(self, job, method, body):
        """S3 has answered the job's request, but the job hears so only after the change."""
        def rule(exchange):
            if exchange.method == method:
                self.proxy.rule = None
                exchange.forward()
                self.change(body)
        self.proxy.rule = rule
        self.stack.once(job)
        assert self.proxy.rule is None

    @pytest.mark.parametrize("body", [b"B", None])
    @pytest.mark.parametrize("evicted", [False, True])
    def test_change_after_upload(self, node, bucket, body, evicted):
        node.evict_all() if evicted else node.once("upload")
        self.change(body)
        self.expect(body)
        assert [bucket.get(key) for key in bucket.keys()] == ([body] if body else [])

    @pytest.mark.parametrize("body", [b"B", None])
    def test_change_during_upload(self, node, body):
        self.change_during("upload", "PUT", body)
        self.expect(body)

    @pytest.mark.parametrize("body", [b"B", None])
    def test_change_during_hydration(self, node, body):
        large = bytes(SMALL + 1)  # the worker fetches only these
        self.change(large)
        node.evict_all()
        assert self.client.tool("GET", self.PATH).is_hit(large)
        self.change_during("hydrate", "GET", body)
        self.expect(body)

    def test_delete_of_what_never_was(self, node):
        assert self.client.tool("DELETE", "ccache/absent").status == 204
        node.once("upload")
        assert node.metric("queue_depth") == 0
