"""Keeping the disk between its marks."""
import errno
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import KIB, MIB, new_id, store, wait_for
from harness.client import read_reply
from harness.faults import WAIT
from harness.store import LARGE, on_disk, put, put_many, room_taken, serves

# Twenty artifacts fill it, so each is 5%. The rest is for their folders.
UNIT = 100 * KIB
LIMIT = dict(STORAGE_MAX_SIZE=20 * UNIT + 40 * KIB)


def fill(client, count):
    return store.fill(client, count, UNIT)


def test_the_least_recently_used_go_from_the_mark_down_to_the_target(make_stack):
    stack = make_stack(worker=False, **LIMIT)
    client = stack.client()
    artifacts = fill(client, 17)
    stack.once("evict")
    assert on_disk(stack) == set(artifacts), "85% is not above the mark"

    ids = [*artifacts, *fill(client, 1)]
    assert client.get_cas(ids[0]).status == client.get_cas(ids[2]).status == 200
    stack.once("evict")
    assert set(ids) - on_disk(stack) == {ids[1], ids[3], ids[4], ids[5]}
    assert client.get_cas(ids[1]).is_error(404)
    assert stack.metric("disk_used_bytes") == room_taken(stack)
    assert stack.metric("job_bytes_total", task="evict") == 4 * UNIT


def test_when_all_have_been_used_the_order_of_use_decides(make_stack, faults):
    stack = make_stack(worker=False, **LIMIT, **faults.settings)
    client = stack.client()
    ids = list(fill(client, 18))
    for minute, id in enumerate(reversed(ids), 1):
        faults.set_clock(60 * minute)
        assert client.get_cas(id).status == 200
    stack.once("evict")
    assert on_disk(stack) == set(ids[:14])


def test_hits_under_a_clock_that_was_ahead_do_not_outlast_newer_artifacts(make_stack, faults):
    stack = make_stack(worker=False, **LIMIT, **faults.settings)
    client = stack.client()
    old = fill(client, 4)
    faults.set_clock(24 * 3600)
    assert serves(client, old)
    stack.restart()
    faults.set_clock(0)
    stack.once("evict")
    faults.set_clock(60)
    new = fill(client, 14)
    faults.set_clock(120)
    stack.once("evict")
    assert on_disk(stack) == set(new)


def test_allocated_blocks_count_and_so_do_folders(make_stack):
    stack = make_stack(worker=False)
    client, other = stack.client(), stack.client()
    put_many(client, 10, 1)
    assert client.put_module("abcd", "A.zip", b"module").status == 204
    tagged = {"x-artifact-tag": "t" * 900}
    assert client.tool("PUT", "turbo/v8/artifacts/a", b"x", tagged).status == 202
    assert stack.metric("disk_used_bytes") == room_taken(stack) > stack.metric("artifact_bytes")

    put_many(other, 3)
    assert other.clean().status == 204
    stack.once("clean")
    assert stack.metric("disk_used_bytes") == room_taken(stack)

    stack.sql("UPDATE totals SET folders = 1000")
    stack.once("orphans")
    assert stack.metric("disk_used_bytes") == room_taken(stack)


def test_an_upload_in_flight_counts_and_sets_the_daemon_off(make_stack):
    stack = make_stack(**LIMIT)
    client, id, body = stack.client(), new_id(), os.urandom(6 * UNIT)
    fill(client, 13)
    with client.begin("POST", client.target(f"cas/{id}"), {"Content-Length": len(body)}) as sock:
        sock.sendall(body[:-1])
        wait_for(lambda: len(stack.files()) == 10, "eviction, well before its interval")
        sock.sendall(body[-1:])
        assert read_reply(sock).status == 204


def test_without_a_worker_uploads_make_their_own_room(make_stack):
    stack = make_stack(worker=False, **LIMIT)
    client = stack.client()
    ids = list(fill(client, 30))
    assert on_disk(stack) == set(ids[10:])
    put_many(client, 40, UNIT, "ABCD")
    assert len(stack.files()) <= 20


def test_an_upload_evicts_nothing_if_the_worker_has_made_room_meanwhile(make_stack, faults):
    stack = make_stack(worker=False, **LIMIT, **faults.settings)
    client = stack.client()
    ids = list(fill(client, 20))
    with ThreadPoolExecutor(1) as thread:
        with faults.on("unlink", "/cas/", WAIT, program="larder-worker"):
            worker = stack.begin_once("evict")
            faults.wait_for_hit()
            upload = thread.submit(fill, client, 1)
            wait_for(stack.temp_files, "the upload")
        assert worker.wait() == 0
        assert on_disk(stack) | set(upload.result()) == {*ids[6:], *upload.result()}


def test_an_upload_that_can_never_fit_evicts_nothing(make_stack):
    stack = make_stack(worker=False, **LIMIT)
    client = stack.client()
    artifacts = fill(client, 3)
    assert client.put_cas(new_id(), bytes(21 * UNIT)).is_error(507)
    assert serves(client, artifacts)


def test_what_is_not_in_s3_yet_is_never_evicted(s3_stack):
    stack = s3_stack(**LIMIT)
    client = stack.client()
    uploaded = fill(client, 2)
    stack.once("upload")
    waiting = fill(client, 18)
    assert "not in S3 yet" in stack.once("evict").stderr
    assert on_disk(stack) == set(waiting)

    waiting.update(fill(client, 2))
    assert client.put_cas(new_id(), bytes(UNIT)).is_error(507)
    assert "the disk is full of what is not in S3 yet" in stack.log()
    assert serves(client, {**uploaded, **waiting})

    stack.once("upload")
    assert serves(client, {**fill(client, 5), **waiting})


def test_a_filling_disk_does_not_wait_for_the_upload_interval(s3_stack):
    stack = s3_stack(worker=True, S3_UPLOAD_INTERVAL="1h", **LIMIT)
    client = stack.client()
    wait_for(lambda: stack.metric("job_runs_total", task="upload"))
    artifacts = fill(client, 18)
    wait_for(lambda: len(stack.files()) <= 17)
    assert serves(client, artifacts)


def test_without_a_limit_the_marks_are_of_the_file_system(make_stack, faults):
    faults.set_disk(20 * UNIT, 0)
    stack = make_stack(worker=False, STORAGE_MAX_SIZE=None, **faults.settings)
    ids = list(fill(stack.client(), 10))
    faults.set_disk(20 * UNIT, 18 * UNIT)
    assert "other data" not in stack.once("evict").stderr
    assert on_disk(stack) == set(ids[4:]) and stack.metric("disk_crowded") == 0


def test_other_data_that_fills_the_file_system_is_reported(make_stack, faults):
    stack = make_stack(worker=False, STORAGE_MAX_SIZE=None, **faults.settings)
    faults.set_disk(100 * MIB, 90 * MIB)
    put(stack.client())
    assert "other data fills the file system" in stack.once("evict").stderr
    assert stack.metric("disk_crowded") == 1


def test_a_file_evicted_between_the_reply_and_nginxs_open_comes_from_s3(s3_stack, faults):
    stack = s3_stack(**faults.settings)
    client = stack.client()
    id, body = put(client, LARGE)
    with ThreadPoolExecutor() as threads:
        with faults.on("open", id, WAIT, program="nginx"):
            download = threads.submit(client.get_cas, id)
            faults.wait_for_hit()
            stack.evict_all()
            assert stack.files() == []
        assert download.result().is_hit(body)


@pytest.mark.parametrize("error", [errno.EBUSY, errno.EIO, errno.EACCES])
def test_a_file_that_cannot_be_removed_is_passed_over(make_stack, faults, error):
    stack = make_stack(worker=False, **LIMIT, **faults.settings)
    client = stack.client()
    stuck, *rest = fill(client, 18)
    with faults.on("unlink", stuck, error):
        assert os.strerror(error) in stack.once("evict").stderr
        assert on_disk(stack) == {stuck, *rest[4:]}
        assert stuck in on_disk(stack) - set(fill(client, 30)), "uploads evict past it too"
    assert stack.metric("disk_used_bytes") == room_taken(stack)
    fill(client, 20)
    assert stuck not in on_disk(stack)


def test_a_disk_on_which_nothing_can_be_removed_is_reported(make_stack, faults):
    stack = make_stack(worker=False, **LIMIT, **faults.settings)
    client = stack.client()
    stored = fill(client, 20)
    with faults.on("unlink", "/cas/", errno.EIO):
        assert stack.once("evict", check=False).returncode == 1
        assert client.put_cas(new_id(), bytes(UNIT)).is_error(507)
    assert "cannot be removed" in store.problems(stack)[0] and serves(client, stored)


@pytest.mark.parametrize("leftover", [".larder/parts/stuck/1", ".larder/trash/1/stuck"])
def test_a_leftover_that_cannot_be_removed_stops_no_job(make_stack, faults, leftover):
    stack = make_stack(worker=False, **LIMIT, **faults.settings)
    client, other = stack.client(), stack.client()
    fill(client, 18)
    other.put_entry("key", ["value"])
    orphan = store.plant(stack.cas_path(client.project, "ABCD"), seconds_old=7200)
    store.plant(stack.storage / leftover)
    removable = store.plant(stack.storage / ".larder/parts/zzz/1")
    with faults.on("unlink", "stuck", errno.EBUSY):
        stack.once("orphans", "evict")
        stack.ctl("clean", other.project)
    assert len(stack.files()) == 14 and not orphan.exists() and not removable.exists()
