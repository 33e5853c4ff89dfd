"""Storing and fetching CAS and Gradle artifacts, and checksums, behind every front server."""
import os

import pytest

from harness import KIB, MIB, SMALL, new_id, sha256, wait_for
from harness.blobs import KINDS, Blob, chunk, hang_up

single_request_kinds = pytest.mark.parametrize("kind", ["cas", "gradle"])


@pytest.mark.parametrize("kind", KINDS)
def test_an_artifact_of_any_size_comes_back_as_it_was_sent(any_stack, kind):
    client = any_stack.client()
    for size in (0, 1, 64 * KIB, SMALL, SMALL + 1, 2 * MIB):
        blob, body = Blob(client, kind), os.urandom(size)
        assert blob.get().is_error(404)
        stored = blob.put(body)
        assert (stored.status, stored.body) == (blob.created, b"")

        hit = blob.get({"Accept": "application/json", "Accept-Encoding": "gzip"})
        assert hit.is_hit(body)
        assert hit.headers.get_all("Content-Type") == ["application/octet-stream"]
        assert hit.headers.get_all("Cache-Control") == ["private, max-age=31536000, immutable"]
        assert hit.headers["Content-Length"] == str(size)
        assert not [name for name in hit.headers
                    if name.lower().startswith(("x-larder", "x-accel", "x-sendfile"))]


@pytest.mark.parametrize("kind, repeated", [("cas", 204), ("gradle", 200)])
def test_the_first_upload_wins(any_stack, kind, repeated):
    blob = Blob(any_stack.client(), kind).holding(b"first")
    assert blob.put(os.urandom(MIB)).status == repeated
    assert blob.get().is_hit(b"first")


@single_request_kinds
def test_a_chunked_upload_is_stored_whole(any_stack, kind):
    for sizes in ([], [5], [1, 70 * KIB, 3, 300 * KIB]):
        pieces = [os.urandom(size) for size in sizes]
        blob = Blob(any_stack.client(), kind).holding(iter(pieces))
        assert blob.get().is_hit(b"".join(pieces))


@pytest.mark.parametrize("length", [MIB, None], ids=["with length", "chunked"])
@pytest.mark.parametrize("sent", [10, 64 * KIB, 600 * KIB])
def test_a_cut_upload_stores_nothing(any_stack, length, sent):
    blob, before = Blob(any_stack.client()), set(any_stack.temp_files())
    sock = blob.begin(length)
    sock.sendall(bytes(sent) if length else chunk(bytes(sent)))
    assert not hang_up(sock).startswith(b"HTTP/1.1 204")

    wait_for(lambda: set(any_stack.temp_files()) <= before, "the temporary file to go")
    assert blob.get().is_error(404)
    assert blob.holding(b"whole").get().is_hit(b"whole")


@pytest.mark.parametrize("kind", KINDS)
def test_a_declared_checksum_is_repeated_on_downloads(any_stack, kind):
    for size, spell in ((100, str.upper), (SMALL + 1, str.lower)):
        blob, body = Blob(any_stack.client(), kind), os.urandom(size)
        assert blob.put(body, spell(sha256(body))).status == blob.created
        for headers in ({}, {"Range": "bytes=1-"}):
            assert blob.get(headers).headers.get_all("tuist-checksum-sha256") == [sha256(body)]
        assert "tuist-checksum-sha256" not in Blob(blob.client, kind).holding(body).get().headers


@pytest.mark.parametrize("kind", KINDS)
def test_a_wrong_or_malformed_checksum_stores_nothing(any_stack, kind):
    blob, body = Blob(any_stack.client(), kind), os.urandom(SMALL + 1)
    before = set(any_stack.temp_files())
    assert blob.put(body, sha256(b"other")).is_error(422)
    assert set(any_stack.temp_files()) <= before
    for checksum in ("abc", "g" * 64, sha256(b"x") + "0"):
        assert blob.put(b"x", checksum).is_error(400)
    assert blob.get().is_error(404)
    assert any_stack.files(blob.client.project) == []


@single_request_kinds
def test_a_repeat_with_a_wrong_checksum_is_told_so(any_stack, kind):
    blob = Blob(any_stack.client(), kind).holding(b"first")
    assert blob.put(b"second", sha256(b"other")).is_error(422)
    assert blob.get().is_hit(b"first")


def test_artifacts_lie_where_a_tuist_node_keeps_them(any_stack):
    client = any_stack.client()
    assert client.put_cas("ABCDEF", b"1").status == 204
    assert client.api("PUT", "gradle/abcdef", b"2").status == 201
    assert client.put_module("123456", "Kit.zip", b"3").status == 204
    assert {str(path.relative_to(any_stack.storage / client.project)): path.read_bytes()
            for path in any_stack.files(client.project)} == {
        "cas/AB/CD/ABCDEF": b"1",
        "gradle/ab/cd/abcdef": b"2",
        "module/builds/12/34/123456/Kit.zip": b"3"}


def test_odd_ids_stay_apart_and_inside_their_folder(any_stack):
    client = any_stack.client()
    ids = ["a", "A", "abc", "...", "..a", "ab..", "a b", "a+b", "a%41", "aA", "a?b#c", "a;b",
           "0~x=", "é", "日本語", "x" * 255]
    for id in ids:
        assert client.put_cas(id, id.encode().ljust(SMALL + 1)).status == 204, id
    for id in ids:
        assert client.get_cas(id).is_hit(id.encode().ljust(SMALL + 1)), id
    assert sorted(path.name for path in any_stack.files(f"{client.project}/cas")) == sorted(ids)


def test_handles_are_the_same_in_any_case(any_stack):
    client, id = any_stack.client(), new_id()
    assert any_stack.client(client.project.upper()).put_cas(id, b"body").status == 204
    assert client.get_cas(id).is_hit(b"body")


def test_projects_share_nothing(any_stack):
    client = any_stack.client()
    assert client.put_cas("id", b"mine").status == 204
    assert client.put_entry("id", ["mine"]).status == 204
    assert client.put_module("hash", "name", b"mine").status == 204
    for other in (any_stack.client(), any_stack.client(client.project + "2")):
        assert other.get_cas("id").is_error(404)
        assert other.get_entry("id").is_error(404)
        assert other.get_module("hash", "name").is_error(404)
