"""A file system that runs out of bytes, inodes or quota."""
import errno
import os

import pytest

from harness import KIB, MIB, new_id, wait_for
from harness.store import fill, on_disk, problems, put, put_many, serves


@pytest.fixture
def on_small_disk(make_stack, small_disk, tmp_path):
    """A stack with the default marks, and its disk. With `whole`, DATA_DIR is on it too."""
    def make(inodes=None, whole=False, **options):
        disk = small_disk(inodes=inodes).mount(tmp_path / ("disk" if whole else "node/storage"))
        if whole:
            disk.hold_whole_node(tmp_path / "node")
        return make_stack(tmp_path / "node", **{"STORAGE_MAX_SIZE": None, **options}), disk
    return make


@pytest.mark.parametrize("limit", [None, "20G"])
def test_uploads_go_on_when_inodes_run_out_before_bytes(on_small_disk, limit):
    stack, disk = on_small_disk(inodes=256, worker=False, STORAGE_MAX_SIZE=limit)
    client = stack.client()
    put_many(client, 300)
    assert serves(client, put_many(client, 8)) and problems(stack) == []
    assert disk.inodes_used() > 0.85 * 256 and disk.bytes_used() < 8 * MIB
    assert "inodes used" in stack.ctl("status").stdout

    stack.once("evict")
    assert 0.6 * 256 < disk.inodes_used() <= 0.73 * 256


def test_the_daemon_keeps_inodes_below_the_mark(on_small_disk):
    stack, disk = on_small_disk(inodes=256)
    put_many(stack.client(), 120)
    wait_for(lambda: disk.inodes_used() <= 0.85 * 256, "eviction, well before its interval")
    assert stack.metric("disk_used_inodes") <= stack.metric("disk_high_watermark_inodes")


@pytest.mark.parametrize("resource", ["bytes", "inodes"])
def test_a_clean_works_on_a_full_disk_with_nothing_to_evict(on_small_disk, bucket, resource):
    stack, disk = on_small_disk(whole=True, worker=False, **bucket.settings())
    client, other = stack.client(), stack.client()
    cleaned, kept = put_many(client, 20, 100 * KIB), put_many(other, 3)
    assert client.put_entry("key", []).status == 204
    for name in "metadata", "key_value":
        stack.sql("PRAGMA wal_checkpoint(TRUNCATE)", database=name)
    disk.use_up(resource)

    assert client.clean().status == 204
    assert client.get_entry("key").is_error(404)
    assert all(client.get_cas(id).is_error(404) for id in cleaned)
    assert serves(other, {**kept, **put_many(other, 3)})


@pytest.mark.parametrize("resource", ["bytes", "inodes"])
def test_uploads_evict_when_another_program_has_taken_the_last(on_small_disk, resource):
    stack, disk = on_small_disk(whole=True, worker=False)
    client = stack.client()
    put_many(client, 100, 60 * KIB)
    for name in "metadata", "key_value":
        stack.sql("PRAGMA wal_checkpoint(TRUNCATE)", database=name)
    disk.use_up(resource)
    assert client.put_entry("key", ["value"]).status == 204
    assert client.put_module("abcd", "A.zip", bytes(300 * KIB)).status == 204
    assert serves(client, put_many(client, 10, 60 * KIB)) and len(stack.files()) > 50
    assert "Other data fills the file system." in problems(stack)


@pytest.mark.parametrize("lacks_inodes", [True, False])
def test_a_cache_that_has_shrunk_since_one_refusal_gets_over_the_next(
        on_small_disk, faults, lacks_inodes):
    """Half of its bytes have gone already, but not for these uploads."""
    stack, disk = on_small_disk(inodes=256, worker=False, **faults.settings)
    large, small = stack.client(), stack.client()
    put_many(large, 8, MIB)
    with faults.on("create", ".larder/tmp/", errno.ENOSPC, times=1):
        put(large)
    assert large.clean().status == 204
    stack.once("clean")
    kept = fill(small, 40, KIB)

    if lacks_inodes:
        disk.use_up("inodes")
        put(small)
    else:
        with faults.on("create", ".larder/tmp/", errno.ENOSPC, times=1):
            put(small)
    assert len(on_disk(stack) & set(kept)) >= (20 if lacks_inodes else 40)


@pytest.mark.parametrize("error", [errno.ENOSPC, errno.EDQUOT])
def test_a_refusal_by_the_file_system_evicts_and_is_tried_again(make_stack, faults, error):
    steps = [(call, ".larder/tmp/") for call in ("create", "write", "xattr")]
    steps += [("mkdir", "/cas/xy"), ("rename", "/cas/xy"), ("write", "metadata.db-wal")]
    stack = make_stack(worker=False, **faults.settings)
    client = stack.client()
    oldest = iter(fill(client, 80, 200 * KIB))
    for call, path in steps:
        for size in KIB, MIB:
            id, body = "xy" + new_id(), os.urandom(size)
            with faults.on(call, path, error, times=1):
                assert client.put_cas(id, body).status == 204, (call, size)
            assert client.get_cas(id).is_hit(body) and next(oldest) not in on_disk(stack)
    assert stack.ctl("fsck").returncode == 0


def test_refusals_that_eviction_does_not_end_cost_half_at_most(make_stack, faults):
    stack = make_stack(worker=False, **faults.settings)
    client = stack.client()
    fill(client, 40, 100 * KIB)
    with faults.on("create", ".larder/tmp/", errno.EDQUOT):
        for _ in range(10):
            assert client.put_cas(new_id(), bytes(MIB)).is_error(507)
    assert 19 <= len(stack.files()) < 40
    assert "10 uploads were refused" in problems(stack)[0] and "quota" in problems(stack)[0]
    put(client)
