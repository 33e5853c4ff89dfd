"""Faults of the machine, one at a time: the status, the log line, and recovery with no restart."""
import contextlib
import errno
import os
import resource
import time
from pathlib import Path

import pytest

from harness import KIB, MIB, new_id, wait_for
from harness.store import LARGE, age, cas_key, fill, put, put_many, queued, room_taken, serves

IS_LONG = "LARDER_SOAK" in os.environ
YEAR = 365 * 24 * 3600


@contextlib.contextmanager
def recovering(stack):
    """Gives a client and what it has stored. Afterwards all must be well, in the same processes."""
    client = stack.client()
    stored = dict(put(client, size) for size in (KIB, LARGE))
    wait_for(lambda: len(stack.pool_pids()) == int(stack.settings.get("FCGI_PROCESSES", 2)))
    processes = stack.pool_pids()
    yield client, stored
    stored.update(put_many(client, 4))
    assert serves(client, stored) and stack.is_up() and stack.temp_files() == []
    assert stack.pool_pids() == processes


@pytest.mark.parametrize("error, status", [
    (errno.ENOSPC, 507), (errno.EDQUOT, 507), (errno.EROFS, 503), (errno.EIO, 500)])
def test_an_upload_that_storage_fails_is_refused_and_leaves_nothing(
        s3_stack, faults, error, status):
    """With a bucket and no worker, so that nothing may be evicted."""
    steps = [(call, ".larder/tmp/") for call in ("create", "write", "xattr", "sync")]
    steps += [(call, "/cas/xy") for call in ("mkdir", "rename", "sync")]
    stack = s3_stack(**faults.settings)
    with recovering(stack) as (client, stored):
        for call, path in steps:
            for size in (MIB,) if call == "sync" else (KIB, MIB):  # a small one is synced late
                id, logged = "xy" + new_id(), len(stack.log())
                with faults.on(call, path, error):
                    assert client.put_cas(id, bytes(size)).is_error(status), (call, path)
                    assert serves(client, stored)
                assert client.get_cas(id).is_error(404)
                assert os.strerror(error) in stack.log()[logged:]
        tries = 3 if status == 507 else 1  # but for the two syncs
        assert stack.metric("errors_total", kind="storage") == tries * 2 * (len(steps) - 2) + 2
        stack.once("orphans")
        assert stack.metric("disk_used_bytes") == room_taken(stack)


@pytest.mark.parametrize("call, error, status", [
    ("write", errno.ENOSPC, 507), ("write", errno.EIO, 500), ("sync", errno.EIO, 500)])
def test_a_commit_that_fails_is_not_acknowledged(s3_stack, bucket, faults, call, error, status):
    stack = s3_stack(**faults.settings)
    with recovering(stack) as (client, stored):
        id, body = new_id(), bytes(LARGE if call == "sync" else KIB)
        with faults.on(call, ".db-wal", error):
            assert client.put_cas(id, body).is_error(status)
            assert client.put_entry("key", ["value"]).is_error(status)
            assert serves(client, stored)
        assert "metadata.db: " in stack.log() and "key_value.db: " in stack.log()

        assert client.put_cas(id, body).status == client.put_entry("key", []).status == 204
        stack.once("upload")
        assert bucket.get(cas_key(client, id)) == body


def test_read_only_storage_fails_the_health_check_and_serves_hits(make_stack, faults):
    stack = make_stack(**faults.settings)
    with recovering(stack) as (client, stored):
        with faults.on("access create mkdir rename unlink", stack.storage, errno.EROFS):
            assert client.request("GET", "/up").is_error(503)
            assert client.put_cas(new_id(), b"body").is_error(503)
            assert client.clean().is_error(503)
            assert serves(client, stored)
        assert "Read-only file system" in stack.log()


def test_a_download_that_storage_fails_is_made_again(s3_stack, faults):
    stack = s3_stack(**faults.settings)
    client = stack.client()
    stored = put_many(client, 1, LARGE)
    stack.evict_all()
    assert serves(client, stored)
    for call in "write", "sync", "rename":
        with faults.on(call, stack.storage, errno.EIO):
            assert stack.once("hydrate", check=False).returncode == 1
        assert stack.files() == stack.temp_files() == [] and serves(client, stored)
    stack.once("hydrate")
    assert len(stack.files()) == 1 and serves(client, stored)


def test_a_locked_database_refuses_uploads_and_serves_hits(s3_stack):
    """For a minute under `make soak`; otherwise until the first upload has given up."""
    stack = s3_stack(worker=True, S3_UPLOAD_INTERVAL="100ms")
    with recovering(stack) as (client, stored), stack.connect() as rival:
        assert client.put_entry("key", ["value"]).status == 204
        rival.execute("BEGIN IMMEDIATE")
        end, refusals = time.monotonic() + 60 * IS_LONG, 0
        while refusals == 0 or time.monotonic() < end:
            refused = client.put_cas(new_id(), b"body")
            assert refused.is_error(503) and refused.headers["Retry-After"]
            refusals += 1
            assert serves(client, stored) and client.get_entry("key").status == 200
            assert client.get_cas(new_id()).is_error(404)
        assert "metadata.db: database is locked" in stack.log()
    wait_for(lambda: queued(stack) == [], "the worker to go on", timeout=60)


def corrupt(stack, name, start):
    wait_for(lambda: stack.sql("PRAGMA wal_checkpoint(TRUNCATE)", database=name)[0][0] == 0,
             "a checkpoint that no other is in the way of")
    with open(stack.data / f"{name}.db", "r+b") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(start)
        file.write(b"\xa5" * (size - start))


@pytest.mark.parametrize("is_running, start", [(False, 0), (False, 4096), (True, 0), (True, 4096)])
def test_a_corrupt_index_is_set_aside_and_the_artifacts_adopted(s3_stack, is_running, start):
    stack = s3_stack(ORPHAN_SAFETY_WINDOW="0s")
    client = stack.client()
    stored = put_many(client, 5)
    if not is_running:
        stack.stop()
    corrupt(stack, "metadata", start)
    if not is_running:
        stack.start()

    assert serves(client, stored)
    id = new_id()
    stored[id] = b"body"
    wait_for(lambda: client.put_cas(id, b"body").status == 204, "a new database")
    assert "metadata.db is corrupt: it is set aside" in stack.log()
    assert (stack.data / "metadata.db.corrupt").read_bytes().endswith(b"\xa5" * 100)
    stack.once("orphans", "orphans")
    assert stack.metric("artifacts") == 6 and stack.metric("database_rebuilds_total") == 1
    stack.evict_all()
    assert stack.files() == [] and serves(client, stored)


def test_a_corrupt_key_value_database_starts_afresh(make_stack):
    stack = make_stack()
    with recovering(stack) as (client, stored):
        assert client.put_entry("old", ["value"]).status == 204
        corrupt(stack, "key_value", 4096)
        wait_for(lambda: client.put_entry("new", ["value"]).status == 204
                 and "key_value.db is corrupt" in stack.log())
        assert client.put_entry("new", ["value"]).status == 204
        assert client.get_entry("old").is_error(404) and client.get_entry("new").status == 200


def test_a_database_of_a_newer_larder_is_refused_and_kept(make_stack):
    stack = make_stack(worker=False)
    stack.stop()
    stack.sql("PRAGMA user_version = 99")
    refused = stack.once(check=False)
    assert refused.returncode == 1 and "upgrade Larder" in refused.stderr
    assert stack.sql("PRAGMA user_version") == [(99,)]


def damage(path, kind):
    before = path.stat()
    with open(path, "r+b") as file:
        if kind == "cut":
            file.truncate(before.st_size - 1)
        else:
            file.seek(before.st_size if kind == "grown" else 100)
            file.write(b"not what was stored")
    if kind == "rotten":
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("has_xattrs", [True, False])
def test_a_damaged_file_is_a_miss_and_a_new_upload_mends_it(make_stack, faults, has_xattrs):
    stack = make_stack(worker=False, **faults.settings)
    cases = [(kind, size) for kind in ("cut", "grown", "changed") for size in (KIB, LARGE)]
    file_system = contextlib.nullcontext() if has_xattrs else faults.on("xattr", "", errno.ENOTSUP)
    with file_system, recovering(stack) as (client, stored):
        for kind, size in cases + [("rotten", KIB), ("rotten", LARGE)]:
            id, stored[id] = put(client, size)
            damage(stack.cas_path(client.project, id), kind)
            assert client.get_cas(id).is_error(404), (kind, size)
            assert f"{id} is damaged" in stack.log()
            assert client.put_cas(id, stored[id]).status == 204


def test_a_file_that_was_found_sound_is_hashed_again_once_it_changes(stack):
    client = stack.client()
    id, body = put(client, LARGE)
    path = stack.cas_path(client.project, id)
    wait_for(lambda: time.time() > path.stat().st_ctime + 2, "the file to settle")

    def bytes_read():
        texts = (Path(f"/proc/{pid}/io").read_text() for pid in stack.pool_pids())
        return sum(int(text.split()[1]) for text in texts)

    def is_hashed():
        before = bytes_read()
        assert client.get_cas(id).is_hit(body)
        return bytes_read() - before >= LARGE

    assert is_hashed() and not all(is_hashed() for _ in range(3))
    damage(path, "rotten")
    assert client.get_cas(id).is_error(404)


def test_a_file_that_was_only_touched_is_kept(stack):
    client = stack.client()
    id, body = put(client, LARGE)
    age(stack.cas_path(client.project, id), 1000)
    assert client.get_cas(id).is_hit(body)


def test_rot_in_a_large_file_is_mended_by_an_upload_and_never_sent_to_s3(s3_stack, bucket):
    stack = s3_stack()
    client = stack.client()
    (mended, body), (lost, _) = put(client, LARGE), put(client, LARGE)
    for id in mended, lost:
        damage(stack.cas_path(client.project, id), "rotten")
    assert client.put_cas(mended, body).status == 204
    assert f"{lost} is damaged" in stack.once("upload").stderr
    assert bucket.keys() == [cas_key(client, mended)]
    assert client.get_cas(mended).is_hit(body) and client.get_cas(lost).is_error(404)


def test_a_damaged_file_that_s3_has_is_still_a_hit(s3_stack):
    stack = s3_stack()
    client = stack.client()
    id, body = put(client, LARGE)
    stack.once("upload")
    damage(stack.cas_path(client.project, id), "changed")
    assert client.get_cas(id).is_hit(body)
    stack.once("hydrate")
    assert stack.cas_path(client.project, id).read_bytes() == body


@pytest.mark.parametrize("call", ["open", "read"])
def test_an_unreadable_file_is_a_miss_and_a_new_upload_replaces_it(make_stack, faults, call):
    stack = make_stack(worker=False, **faults.settings)
    with recovering(stack) as (client, stored):
        id, stored[id] = put(client)
        path = stack.cas_path(client.project, id)
        with open(path) as old, faults.on(call, id, errno.EIO):
            assert client.get_cas(id).is_error(404) and path.exists()
            assert client.put_cas(id, stored[id]).status == 204
            assert os.fstat(old.fileno()).st_nlink == 0
        assert "Input/output error" in stack.log()


def test_running_out_of_descriptors_passes(make_stack):
    stack = make_stack(worker=False, FCGI_PROCESSES=1)
    with recovering(stack) as (client, stored):
        [pid] = stack.pool_pids()
        usual = resource.prlimit(pid, resource.RLIMIT_NOFILE)

        # nginx keeps a connection to the pool for each of its own processes that has served.
        with contextlib.closing(client.connect()) as connection:
            target = client.target(f"cas/{next(iter(stored))}")
            stack.add_token()  # voids what is remembered, so the next answer lasts
            assert client.over(connection, "GET", target).status == 200
            resource.prlimit(pid, resource.RLIMIT_NOFILE, (3, usual[1]))
            assert client.over(connection, "GET", target).is_error(404)
            assert client.over(connection, "POST", target, b"body").is_error(503)
        assert "Too many open files" in stack.log()
        resource.prlimit(pid, resource.RLIMIT_NOFILE, usual)


@pytest.mark.parametrize("jump", [YEAR, -YEAR])
def test_a_clock_that_jumps_loses_nothing_and_stalls_nothing(s3_stack, proxy, faults, jump):
    stack = s3_stack(worker=True, S3_UPLOAD_INTERVAL="100ms", **faults.settings)
    proxy.rule = lambda exchange: exchange.refuse(403, "RequestTimeTooSkewed")
    with recovering(stack) as (client, stored):
        session = client.start_module("abcd", "A.zip")
        assert client.put_part(session, 1, b"part").status == 204
        wait_for(lambda: stack.sql("SELECT sum(attempts > 0) FROM transfers") == [(2,)])
        assert "RequestTimeTooSkewed; check the credentials" in stack.log()

        faults.set_clock(jump)
        proxy.rule = None
        wait_for(lambda: queued(stack) == [], "the postponed uploads")
        stack.once()
        assert client.complete(session, [1]).status == 204
        stack.evict_all()
        assert serves(client, stored)
        wait_for(lambda: len(stack.files()) == 2, "the downloads")


def test_what_was_stored_while_the_clock_was_ahead_is_still_evicted_first(make_stack, faults):
    stack = make_stack(worker=False, STORAGE_MAX_SIZE=1040 * KIB, **faults.settings)
    client = stack.client()
    faults.set_clock(YEAR)
    fill(client, 6, 100 * KIB)
    faults.set_clock(0)
    stack.once("evict")
    newer = fill(client, 3, 100 * KIB)
    stack.once("evict")
    assert len(stack.files()) == 7 and serves(client, newer)


def test_with_the_auth_server_down_known_tokens_work_and_new_ones_wait(make_stack, tuist):
    stack = make_stack(worker=False, SERVER_URL=tuist.url, AUTH_SUCCESS_TTL="1ms")
    with recovering(stack) as (client, stored):
        tuist.projects = {"known": [client.project], "new": [client.project]}
        known, new = (stack.client(client.project, token) for token in tuist.projects)
        assert serves(known, stored)

        tuist.answer = lambda call: (502, b"Bad Gateway")
        assert serves(known, stored) and serves(client, stored)
        assert new.get_cas(new_id()).is_error(503) and "502" in stack.log()
        assert stack.metric("errors_total", kind="auth_server") > 0
        tuist.answer = None
        wait_for(lambda: serves(new, stored))
