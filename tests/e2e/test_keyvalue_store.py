"""Key-value entries over time: eviction, lost blobs, and sharing through S3."""
import itertools
import os
import statistics
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import KIB, MIB, wait_for
from harness.store import cas_key, put, queued

DAY = 24 * 3600
SHARED = dict(KEY_VALUE_SHARED="true")


def values(client, id):
    reply = client.get_entry(id)
    assert reply.status in (200, 404), reply
    return [entry["value"] for entry in reply.json()["entries"]] if reply.status == 200 else None


def database_size(stack):
    return sum((stack.data / name).stat().st_size for name in ("key_value.db", "key_value.db-wal")
               if (stack.data / name).exists())


def test_entries_that_go_unused_for_the_retention_are_evicted(make_stack, faults):
    stack = make_stack(worker=False, **faults.settings)
    client = stack.client()
    for id in "used", "unused":
        assert client.put_entry(id, [id]).status == 204
    faults.set_clock(29 * DAY)
    assert values(client, "used")
    stack.once("kv-evict")
    assert stack.metric("job_items_total", task="kv-evict") == 0
    faults.set_clock(31 * DAY)
    stack.once("kv-evict")
    assert values(client, "used") == ["used"] and values(client, "unused") is None


def test_over_budget_the_least_recently_used_go_and_the_file_shrinks(make_stack):
    stack = make_stack(worker=False, KEY_VALUE_MAX_DB_SIZE_BYTES=MIB)
    client = stack.client()
    for id in range(60):
        assert client.put_entry(str(id), ["x" * 32 * KIB]).status == 204
    assert values(client, "0") and database_size(stack) > 1.8 * MIB
    stack.once("kv-evict")
    kept = [id for id in range(60) if values(client, str(id))]
    assert len(kept) > 10 and kept == [0, *range(kept[1], 60)]
    assert database_size(stack) <= MIB


@pytest.mark.uninstrumented
def test_under_continuous_writes_the_database_and_its_log_level_off(make_stack):
    budget, size, count = 5_000_000, 8 * KIB, 6000
    stack = make_stack(KEY_VALUE_MAX_DB_SIZE_BYTES=budget, LOG_LEVEL="warning")
    client, sizes = stack.client(), []

    def write(number):
        assert client.put_entry(str(number), [os.urandom(size // 2).hex()]).status == 204
        client.get_entry(str(number - 100))
        sizes.append(database_size(stack))

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(write, range(count)))
    print(f"{count * size} bytes written; database and log at most {max(sizes)}")
    assert count * size > 9 * budget and statistics.median(sizes[count // 2:]) < 2 * budget
    assert max(sizes) < 5 * budget, "the worker may be held up for a moment, but no longer"
    assert values(client, str(count - 1))
    wait_for(lambda: (stack.data / "key_value.db").stat().st_size <= budget)


def test_eviction_does_not_give_up_on_a_busy_lock(make_stack):
    stack = make_stack(worker=False)
    client = stack.client()
    for id in range(20):
        assert client.put_entry(str(id), ["x" * 32 * KIB]).status == 204
    stack.has_worker = True
    with stack.connect("key_value") as rival:
        rival.execute("BEGIN IMMEDIATE")
        stack.restart(KEY_VALUE_MAX_DB_SIZE_BYTES=256 * KIB)
        wait_for(lambda: stack.metric("job_failures_total", task="kv-evict"))
    wait_for(lambda: database_size(stack) <= 256 * KIB)


def test_an_entry_is_a_miss_once_its_blob_is_gone_from_both_tiers(s3_stack, bucket, faults):
    stack = s3_stack(**faults.settings)
    client = stack.client()
    id, body = put(client)
    assert client.put_entry("key", [id]).status == 204
    stack.evict_all()
    assert values(client, "key") == [id]
    bucket.delete(cas_key(client, id))
    assert values(client, "key") is None

    faults.set_clock(2 * DAY)
    stack.once()
    assert values(client, "key") is None, "the loss is remembered while an entry names the blob"
    assert client.put_cas(id, body).status == 204
    assert values(client, "key") == [id]


def test_entries_stay_off_s3_unless_shared(s3_stack, proxy):
    stack = s3_stack()
    client = stack.client()
    assert client.put_entry("key", ["value"]).status == 204
    stack.once()
    assert values(client, "other") is None and proxy.seen == []


def test_shared_entries_are_written_behind_and_read_through(s3_stack, proxy):
    first, second = s3_stack(**SHARED), s3_stack(**SHARED)
    writer = first.client()
    reader = second.client(writer.project)
    id, _ = put(writer)
    for value in "old", "new":
        assert writer.put_entry("key", [value, id]).status == 204
    assert proxy.seen == [] and values(reader, "key") is None

    first.once("upload")
    assert proxy.count("PUT") == 2
    assert values(reader, "key") == ["new", id] and values(reader, "other") is None
    second.once("hydrate")
    proxy.seen.clear()
    assert values(reader, "key") == ["new", id] and proxy.seen == []


def test_a_shared_entry_without_its_blob_is_a_miss_on_another_node(s3_stack, bucket):
    first, second = s3_stack(**SHARED), s3_stack(**SHARED)
    writer = first.client()
    id, _ = put(writer)
    assert writer.put_entry("key", [id]).status == 204
    first.once("upload")
    bucket.delete(cas_key(writer, id))
    assert len(bucket.keys()) == 1 and values(second.client(writer.project), "key") is None


def test_a_shared_entry_written_during_its_upload_is_uploaded_again(s3_stack, proxy):
    first, second = s3_stack(**SHARED), s3_stack(**SHARED)
    writer = first.client()
    assert writer.put_entry("key", ["old"]).status == 204
    puts, written = itertools.count(), threading.Event()
    proxy.rule = lambda exchange: next(puts) == 0 and written.wait(60)
    with ThreadPoolExecutor() as threads:
        upload = threads.submit(first.once, "upload")
        wait_for(lambda: proxy.seen)
        assert writer.put_entry("key", ["new"]).status == 204
        written.set()
        upload.result()
    assert queued(first) == [] and values(second.client(writer.project), "key") == ["new"]
