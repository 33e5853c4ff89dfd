"""Matching the disk with the index: orphans, leftovers and adoption."""
import errno
import os
import signal

import pytest

from harness import new_id, wait_for
from harness.faults import KILL
from harness.store import (
    LARGE, age, cas_key, plant, put, put_many, remove_database, room_taken, serves)

OLD = 2 * 3600
JOBS = "upload", "hydrate", "evict", "kv-evict", "orphans", "clean", "maintain"


def plant_many(stack, project, count):
    artifacts = {new_id(): os.urandom(16) for _ in range(count)}
    for id, body in artifacts.items():
        plant(stack.cas_path(project, id), body, OLD)
    return artifacts


def test_only_old_files_without_a_row_are_deleted(make_stack):
    stack = make_stack(worker=False)
    client = stack.client()
    id, _ = put(client)
    known = stack.cas_path(client.project, id)
    age(known, OLD)
    young = plant(stack.cas_path(client.project, new_id()), seconds_old=3000)
    plant_many(stack, "gone/project", 3)
    plant(stack.storage / "gone/project/module/builds/ab/cd/abcd/A.zip", seconds_old=OLD)
    (stack.storage / "empty/project/cas/AB/CD").mkdir(parents=True)

    assert "deleted 4 orphans" in stack.once("orphans").stderr
    assert stack.files() == sorted([known, young])
    assert sorted(os.listdir(stack.storage)) == [".larder", client.project.split("/")[0]]


def test_what_is_not_ours_is_left_alone_and_no_symlink_is_followed(make_stack, tmp_path):
    stack = make_stack(worker=False)
    outside = plant(tmp_path / "outside/b/cas/AB/CD/ABCD", seconds_old=OLD)
    foreign = [plant(stack.storage / name, seconds_old=OLD) for name in (
        "notes.txt", "lost+found/12", "a/b/cas/AB/CD/ELSEWHERE", "a/b/cas/AB/AB",
        "A/b/c/AB/CD/ABCD", ".snapshot/b/cas/AB/CD/ABCD", "a/b/cas/AB/CD/ABCD.dir/file")]
    links = {"linked": outside.parents[4], "a/b/cas/AB/CD/ABCD": outside,
             "a/linked": outside.parents[3], ".larder/tmp/link": outside.parent}
    for name, target in links.items():
        (stack.storage / name).parent.mkdir(parents=True, exist_ok=True)
        (stack.storage / name).symlink_to(target)
        age(stack.storage / name, OLD)
    (stack.storage / "mount point").mkdir()

    stack.once("orphans")
    assert all(path.exists() for path in (outside, *foreign, stack.storage / "mount point"))
    assert [name for name in links if not (stack.storage / name).exists()] == [".larder/tmp/link"]


def test_a_row_whose_file_is_gone_is_mended(make_stack):
    stack = make_stack(worker=False)
    put_many(stack.client(), 3)
    stack.files()[0].unlink()
    assert "mended 1 rows" in stack.once("orphans").stderr
    assert stack.metric("artifacts") == 2
    assert stack.metric("disk_used_bytes") == room_taken(stack)


def test_a_dead_processs_temporary_file_goes_and_a_live_ones_stays(make_stack):
    stack = make_stack(worker=False, FCGI_PROCESSES=1)
    client = stack.client()
    with client.begin("POST", client.target("cas/ABCD"), {"Content-Length": 9 * LARGE}) as sock:
        sock.sendall(bytes(4 * LARGE))
        wait_for(stack.temp_files)
        stack.once("orphans", ORPHAN_SAFETY_WINDOW="0s")
        assert len(stack.temp_files()) == 1
        os.kill(stack.pool_pids()[0], signal.SIGKILL)
    wait_for(lambda: "died of signal 9" in stack.log())
    stack.once("orphans")
    assert stack.temp_files() == [] and stack.metric("disk_used_bytes") == 0


def test_only_expired_multipart_sessions_are_removed(make_stack):
    stack = make_stack(worker=False)
    client = stack.client()
    idle, active = (client.start_module("abcd", name) for name in ("idle", "active"))
    for session in idle, active:
        assert client.put_part(session, 1, b"part").status == 204
    stack.sql("UPDATE multipart_sessions SET touched_at = touched_at - 301000 WHERE id = ?", idle)
    stack.once("orphans")
    assert [path.parent.name for path in stack.temp_files()] == [active]
    assert client.complete(idle, [1]).is_error(404) and client.complete(active, [1]).status == 204


def test_a_scan_that_is_killed_goes_on_from_its_cursor(make_stack, faults):
    stack = make_stack(worker=False, **faults.settings)
    plant_many(stack, "b/first", 520)
    plant_many(stack, "c/second", 2)
    with faults.on("unlink", "c/second", KILL):
        assert stack.once("orphans", check=False).returncode == -signal.SIGKILL
    [(position,)] = stack.sql("SELECT position FROM orphan_scan_cursors")
    assert position.startswith("b/first/")

    behind = plant(stack.cas_path("a/behind", new_id()), seconds_old=OLD)
    stack.once("orphans")
    assert stack.files() == [behind]
    stack.once("orphans")
    assert stack.files() == stack.sql("SELECT * FROM orphan_scan_cursors") == []


def test_a_tuist_nodes_folder_is_adopted_and_only_what_s3_lacks_is_sent(
        s3_stack, bucket, proxy, tmp_path):
    artifacts = {new_id(): os.urandom(size) for size in (1, 100, LARGE)}
    keys = {f"acme/app/cas/{id[:2]}/{id[2:4]}/{id}": body for id, body in artifacts.items()}
    for key, body in keys.items():
        plant(tmp_path / "node/storage" / key, body, OLD)
    bucket.put(key, body)

    stack = s3_stack(dir=tmp_path / "node")
    client = stack.client("acme/app")
    assert serves(client, artifacts)
    stack.once()
    stack.once("orphans")
    assert stack.metric("artifacts") == len(stack.files()) == 3
    assert bucket.keys() == sorted(keys) and proxy.count("PUT") == 2


@pytest.mark.parametrize("is_running", [False, True])
def test_losing_the_database_loses_no_artifact(s3_stack, bucket, is_running):
    stack = s3_stack(worker=True, S3_UPLOAD_INTERVAL="1h", ORPHAN_SAFETY_WINDOW="0s")
    client = stack.client()
    artifacts = put_many(client, 5)
    wait_for(lambda: all(stack.metric("job_runs_total", task=job) for job in JOBS), "a first round")
    if not is_running:
        stack.stop()
    remove_database(stack)
    if not is_running:
        stack.start()
    wait_for(lambda: stack.metric("job_items_total", task="orphans") == 5, "the adoption")
    stack.once("orphans")
    assert len(stack.files()) == 5
    stack.evict_all()
    assert bucket.keys() == sorted(cas_key(client, id) for id in artifacts)
    assert serves(client, artifacts)


@pytest.mark.parametrize("unreadable", ["/aaa", "/AB", "/ABCD"])
def test_what_could_not_be_read_is_adopted_later_and_not_deleted(make_stack, faults, unreadable):
    stack = make_stack(worker=False, **faults.settings)
    stack.stop()
    remove_database(stack)
    plant(stack.cas_path("aaa/app", "ABCD"), seconds_old=OLD)
    plant(stack.cas_path("zzz/app", "ZZZZ"), seconds_old=OLD)
    with faults.on("open", unreadable, errno.EACCES):
        assert "Permission denied" in stack.once("orphans", check=False).stderr
    assert stack.sql("SELECT key FROM cache_artifacts") == [("zzz/app/cas/ZZ/ZZ/ZZZZ",)]
    stack.once("orphans", "orphans")
    assert len(stack.files()) == len(stack.sql("SELECT key FROM cache_artifacts")) == 2


def test_an_unreadable_folder_does_not_restart_adoption(make_stack, faults):
    stack = make_stack(ORPHAN_SCAN_INTERVAL="1h", **faults.settings)
    stack.stop()
    remove_database(stack)
    hidden = plant(stack.cas_path("aaa/app", "ABCD"), seconds_old=OLD)
    plant_many(stack, "zzz/app", 600)
    with faults.on("open", "/aaa", errno.EACCES):
        stack.start()
        wait_for(lambda: stack.metric("job_items_total", task="orphans") == 600, "the adoption")
        assert stack.sql("SELECT * FROM orphan_scan_cursors") == []
        runs = stack.metric("job_runs_total", task="orphans")
        stack.once("evict")  # which first runs a scan that is unfinished
        assert stack.metric("job_runs_total", task="orphans") == runs
    assert stack.metric("job_failures_total", task="orphans") == 0
    stack.once("orphans", "orphans")
    assert hidden.exists() and stack.metric("artifacts") == 601


def test_every_job_runs_without_a_bucket_and_has_metrics(make_stack):
    stack = make_stack(worker=False)
    put(stack.client())
    assert stack.once().stderr == "", "cron would mail it"
    for job in JOBS:
        assert stack.metric("job_runs_total", task=job) == 1
        assert stack.metric("job_last_success_timestamp_seconds", task=job) > 0
    assert stack.metric("job_failures_total") == stack.metric("queue_depth") == 0
