"""Tuist's module cache and its uploads in parts, behind every front server."""
import os
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import KIB, MIB, wait_for
from harness.blobs import framing, hang_up


@pytest.fixture
def client(any_stack):
    return any_stack.client()


@pytest.fixture
def upload(client):
    return client.start_module("hash", "Kit.zip")


def fetch(client, method="GET"):
    return client.get_module("hash", "Kit.zip", method=method)


def test_a_module_exists_only_once_it_is_completed(client, upload):
    assert uuid.UUID(upload).version == 4
    assert client.put_part(upload, 1, b"body").status == 204
    assert fetch(client, "HEAD").status == 404
    assert fetch(client).is_error(404)

    assert client.complete(upload, [1]).status == 204
    assert fetch(client, "HEAD").status == 204
    assert fetch(client).is_hit(b"body")
    assert client.start_module("hash", "Kit.zip") is None


def test_parts_may_come_out_of_order_at_once_chunked_and_twice(client, upload):
    parts = {number: os.urandom(20 * KIB + number) for number in range(12, 0, -1)}
    assert client.put_part(upload, 3, b"a first attempt").status == 204
    with ThreadPoolExecutor(6) as pool:
        replies = pool.map(lambda n: client.put_part(upload, n, iter([parts[n]])), [*parts, 5, 5])
        assert {reply.status for reply in replies} == {204}
    assert client.complete(upload, parts).status == 204
    assert fetch(client).is_hit(b"".join(parts[number] for number in sorted(parts)))


def test_hash_name_and_category_make_the_key(client):
    assert client.put_module("hash", "Kit.zip", b"built").status == 204
    same = {"hash": "hash", "name": "Kit.zip", "cache_category": "builds"}
    assert client.api("GET", "module/anything", **same).is_hit(b"built")
    for field in same:
        assert client.api("GET", "module/anything", **{**same, field: "other"}).is_error(404)

    tests = {**same, "cache_category": "selective_tests"}
    upload = client.api("POST", "module/start", **tests).json()["upload_id"]
    assert client.put_part(upload, 1, b"tested").status == 204
    assert client.complete(upload, [1]).status == 204
    assert client.api("GET", "module/x", **tests).is_hit(b"tested")


def test_hash_and_name_are_required(client):
    for query in ({}, {"hash": "hash"}, {"name": "Kit.zip"}, {"hash": "", "name": "Kit.zip"}):
        assert client.api("GET", "module/x", **query).is_error(422)
        assert client.api("POST", "module/start", **query).is_error(422)


def test_a_completion_must_list_just_the_parts_received(client, upload):
    assert client.complete(upload, []).is_error(400)
    for number in (1, 3):
        assert client.put_part(upload, number, b"%d" % number).status == 204
    for parts in ([1], [1, 3], [1, 2], [1, 2, 3]):
        assert client.complete(upload, parts).is_error(400), parts

    assert client.put_part(upload, 2, b"2").status == 204
    for parts in ([], [1, 2], [1, 2, 2], [0, 1, 2], [1, 2, "3"], [1, 2, 3, 4], range(1, 10002)):
        assert client.complete(upload, parts).is_error(400), parts
    assert client.api("POST", "module/complete", b"{}", upload_id=upload).is_error(400)
    assert fetch(client).is_error(404)

    assert client.complete(upload, [1, 2, 3], checksum_sha256=None).status == 204
    assert fetch(client).is_hit(b"123")


def test_a_completed_upload_is_gone(any_stack, client, upload):
    assert client.put_part(upload, 1, b"body").status == 204
    assert client.complete(upload, [1]).status == 204
    assert client.complete(upload, [1]).is_error(404)
    assert client.put_part(upload, 1, b"late").is_error(404)
    assert fetch(client).is_hit(b"body")
    assert not [path for path in any_stack.temp_files() if upload in path.parts]


def test_of_two_uploads_of_one_module_the_first_completed_wins(client, upload):
    assert client.put_part(upload, 1, b"slow").status == 204
    assert client.put_module("hash", "Kit.zip", b"quick").status == 204
    assert client.complete(upload, [1]).status == 204
    assert fetch(client).is_hit(b"quick")


def test_an_upload_belongs_to_the_project_that_started_it(any_stack, client, upload):
    other = any_stack.client()
    assert client.put_part(upload, 1, b"mine").status == 204
    assert other.put_part(upload, 1, b"theirs").is_error(404)
    assert other.complete(upload, [1]).is_error(404)
    assert client.complete(upload, [1]).status == 204
    assert fetch(client).is_hit(b"mine")
    assert fetch(other).is_error(404)


def test_a_part_needs_a_known_upload_and_a_number_in_range(client, upload):
    for number in (0, -1, 10001, "", "one", "1.0", 2**64):
        assert client.put_part(upload, number, b"x").is_error(400), number
    assert client.put_part(upload, 10000, b"x").status == 204
    assert client.api("POST", "module/part", b"x", part_number=1).is_error(400)
    assert client.api("POST", "module/complete", b'{"parts":[1]}').is_error(400)
    assert client.put_part(str(uuid.uuid4()), 1, b"x").is_error(404)


def test_a_part_holds_at_most_ten_mebibytes(client, upload):
    assert client.put_part(upload, 1, bytes(10 * MIB)).status == 204
    assert client.put_part(upload, 2, iter([bytes(10 * MIB + 1)])).is_error(413)
    assert client.complete(upload, [1]).status == 204


def test_a_cut_part_does_not_replace_a_whole_one(any_stack, client, upload):
    assert client.put_part(upload, 1, b"whole").status == 204
    before = set(any_stack.temp_files())
    sock = client.begin(
        "POST", client.target("module/part", upload_id=upload, part_number=1), framing(MIB))
    sock.sendall(bytes(600 * KIB))
    hang_up(sock)
    wait_for(lambda: set(any_stack.temp_files()) <= before, "the temporary file to go")
    assert client.complete(upload, [1]).status == 204
    assert fetch(client).is_hit(b"whole")
