"""Overwrites and deletes, against the transfers and the crashes that could undo them."""
import errno
import itertools
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import MIB, wait_for
from harness.faults import KILL
from harness.store import LARGE, queued


def write(client, body):
    """None deletes."""
    reply = client.tool("DELETE" if body is None else "PUT", "ccache/key", body)
    assert reply.status == (204 if body is None else 201), reply


def read(client):
    reply = client.tool("GET", "ccache/key")
    assert reply.status in (200, 404), reply
    return reply.body if reply.status == 200 else None


@pytest.mark.parametrize("new", [b"new", None])
def test_what_s3_has_is_hidden_at_once_and_replaced_later(s3_stack, bucket, new):
    stack = s3_stack()
    client = stack.client()
    write(client, b"old")
    stack.evict_all()
    write(client, new)
    assert read(client) == new
    stack.evict_all()
    assert read(client) == new
    assert [bucket.get(key) for key in bucket.keys()] == ([new] if new else [])


@pytest.mark.parametrize("new", [b"new", None])
@pytest.mark.parametrize("job, method", [("upload", "PUT"), ("hydrate", "GET")])
def test_a_transfer_of_the_old_version_does_not_count(s3_stack, proxy, job, method, new):
    stack = s3_stack()
    client = stack.client()
    write(client, bytes(LARGE))
    if job == "hydrate":
        stack.evict_all()
        assert read(client) == bytes(LARGE)
    proxy.seen.clear()
    proxy.rule = lambda exchange: exchange.method == method and proxy.hold()
    with ThreadPoolExecutor() as threads:
        run = threads.submit(stack.once, job)
        wait_for(lambda: proxy.count(method))
        write(client, new)
        proxy.released.set()
        run.result()
    assert read(client) == new
    stack.evict_all()
    assert stack.files() == queued(stack) == [] and read(client) == new


@pytest.mark.parametrize("new", [b"new", None])
def test_an_old_upload_that_lands_late_is_a_miss(s3_stack, bucket, new):
    stack = s3_stack()
    client = stack.client()
    write(client, b"old")
    stack.once("upload")
    [key] = bucket.keys()
    metadata = bucket.api.head_object(Bucket=bucket.name, Key=key)["Metadata"]
    write(client, new)
    stack.evict_all()
    bucket.put(key, b"old", Metadata=metadata)
    assert read(client) is None


def test_a_version_that_is_lost_before_its_upload_does_not_uncover_the_last(s3_stack, bucket):
    stack = s3_stack()
    client = stack.client()
    write(client, b"old")
    stack.once("upload")
    write(client, b"new")
    stack.files()[0].unlink()
    assert read(client) is None
    stack.once("upload")
    assert read(client) is None and bucket.keys() == []


@pytest.mark.parametrize("by", ["eviction", "the scan"])
def test_an_overwrite_that_a_crash_left_unrecorded_is_found(s3_stack, faults, by):
    stack = s3_stack(**faults.settings)
    client = stack.client()
    write(client, b"old")
    stack.once("upload")
    new = os.urandom(MIB)  # nginx would send a small one again
    with faults.on("sync", "/ccache/", KILL):
        assert client.tool("PUT", "ccache/key", new).status == 502
    assert read(client) == new
    if by == "eviction":
        stack.evict_all()
    else:
        assert "mended 1 rows" in stack.once("orphans").stderr
    assert len(queued(stack)) == 1 and stack.ctl("fsck").returncode == 0
    stack.evict_all()
    assert stack.files() == [] and read(client) == new


def test_without_extended_attributes_overwrites_do_not_look_like_damage(make_stack, faults):
    stack = make_stack(worker=False, **faults.settings)
    client, bodies = stack.client(), [os.urandom(size) for size in (10, 20, 30)]
    with faults.on("xattr", "", errno.ENOTSUP), ThreadPoolExecutor(8) as threads:
        write(client, bodies[0])
        writers = [threads.submit(lambda body: [write(client, body) for _ in range(100)], body)
                   for body in bodies]

        def keep_reading(_):
            rounds = itertools.takewhile(lambda _: not writers[0].done(), itertools.count())
            return {read(client) for _ in rounds}

        assert set().union(*threads.map(keep_reading, range(4))) <= set(bodies)
        for writer in writers:
            writer.result()
    assert "damaged" not in stack.log()
