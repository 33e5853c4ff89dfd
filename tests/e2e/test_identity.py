"""Larder knows its own disk and buckets, and refuses what would destroy them."""
import shutil

import pytest

from harness import new_id, wait_for
from harness.processes import complaint_of_app
from harness.s3 import Bucket
from harness.store import LARGE, age, cas_key, plant, problems, put, put_many, serves

OLD = 2 * 3600


def without_s3(bucket):
    return dict.fromkeys(bucket.settings())


def test_a_start_without_the_disk_loses_nothing(make_stack, small_disk, tmp_path):
    disk = small_disk().mount(tmp_path / "node/storage")
    stack = make_stack(tmp_path / "node", worker=False, ORPHAN_SAFETY_WINDOW="0s")
    client, cleaned = stack.client(), stack.client()
    kept, gone = put_many(client, 5), put_many(cleaned, 2)
    for key in "overwritten", "deleted", "untouched":
        assert client.tool("PUT", f"ccache/{key}", b"old").status == 201
    stack.stop()
    disk.unmount()

    stack.start()
    assert "is a new, empty disk" in stack.log() and stack.metric("artifacts") == 0
    stack.once("orphans")
    assert client.tool("PUT", "ccache/overwritten", b"new").status == 201
    assert client.tool("DELETE", "ccache/deleted").status == cleaned.clean().status == 204
    stack.once()
    stack.stop()

    disk.mount(stack.storage)
    assert "larderctl adopt" in complaint_of_app(stack.env())
    refused = stack.once(check=False)
    assert refused.returncode == 1 and "larderctl adopt" in refused.stderr
    assert stack.ctl("fsck", "--repair", check=False).returncode == 1
    assert "larderctl adopt" in problems(stack)[0] and len(stack.files()) == 10

    assert "with 6 artifacts" in stack.ctl("adopt").stdout
    stack.start().once()
    assert serves(client, kept) and client.tool("GET", "ccache/untouched").is_hit(b"old")
    assert all(cleaned.get_cas(id).is_error(404) for id in gone)
    assert all(client.tool("GET", f"ccache/{key}").status == 404
               for key in ("overwritten", "deleted"))
    stack.ctl("fsck")


@pytest.mark.parametrize("is_running", [False, True])
def test_a_new_and_empty_disk_needs_no_person(s3_stack, is_running):
    stack = s3_stack(worker=True, S3_UPLOAD_INTERVAL="100ms", FCGI_PROCESSES=1)
    client = stack.client()
    stored = put_many(client, 5)
    stack.once("upload")
    if not is_running:
        stack.stop()
    stack.storage.rename(stack.dir / "lost")
    stack.storage.mkdir()
    if not is_running:
        stack.start()
    wait_for(stack.is_up)
    assert stack.metric("artifacts") == 0

    stored.update(put_many(client, 2))
    assert serves(client, stored)
    wait_for(lambda: len(stack.files()) == 7, "the downloads, onto the new disk")
    stack.once("orphans", ORPHAN_SAFETY_WINDOW="0s")
    assert stack.metric("artifacts") == len(stack.files()) == 7


def test_an_unknown_disk_under_a_running_pool_is_neither_served_nor_swept(make_stack):
    stack = make_stack(FCGI_PROCESSES=1)
    client = stack.client()
    plant(stack.dir / "other" / cas_key(client, "ABCD"), seconds_old=OLD)
    stack.storage.rename(stack.dir / "away")
    (stack.dir / "other").rename(stack.storage)

    assert "larderctl adopt" in client.request("GET", "/up").json()["message"]
    assert client.get_cas("ABCD").is_error(404) and client.put_cas("CDEF", b"x").is_error(503)
    assert stack.once("orphans", check=False).returncode == 1
    stack.ctl("adopt")
    wait_for(stack.is_up)
    assert client.get_cas("ABCD").is_hit(b"planted") and serves(client, put_many(client, 2))


def test_files_that_are_moved_in_are_adopted_on_request(make_stack):
    stack = make_stack(worker=False)
    client = stack.client()
    stored = put_many(client, 2)
    plant(stack.cas_path(client.project, "ABCD"), seconds_old=OLD)
    assert "with 3 artifacts" in stack.ctl("adopt").stdout
    stack.once("orphans")
    assert serves(client, {**stored, "ABCD": b"planted"})


@pytest.mark.parametrize("is_copy", [False, True])
@pytest.mark.parametrize("is_running", [False, True])
def test_a_second_node_is_refused(make_stack, tmp_path, is_running, is_copy):
    stack = make_stack(worker=False)
    client = stack.client()
    stack.stop()
    second = dict(DATA_DIR=tmp_path / "second", ORPHAN_SAFETY_WINDOW="0s")
    if is_copy:
        shutil.copytree(stack.data, second["DATA_DIR"])
    stack.start()
    stored = put_many(client, 3)
    if not is_running:
        stack.stop()

    assert "another DATA_DIR" in complaint_of_app(stack.env(**second))
    assert "another DATA_DIR" in stack.once("orphans", "orphans", check=False, **second).stderr
    if is_running:
        assert "in use" in stack.ctl("adopt", check=False, **second).stderr
    else:
        stack.start()
    assert serves(client, stored)


def test_a_data_dir_that_is_moved_or_lost_keeps_its_disk(make_stack, tmp_path):
    stack = make_stack(worker=False)
    put_many(stack.client(), 3)
    for path in stack.files():
        age(path, OLD)
    stack.stop()
    moved = stack.data.rename(tmp_path / "moved")
    stack.once("orphans", DATA_DIR=moved)
    shutil.rmtree(moved)
    stack.once("orphans", "orphans", DATA_DIR=moved)
    assert len(stack.files()) == 3


def test_of_two_nodes_whose_data_dirs_have_one_path_the_first_is_refused(make_stack, tmp_path):
    """As in containers that share a volume."""
    stack = make_stack(worker=False, ORPHAN_SAFETY_WINDOW="0s")
    put_many(stack.client(), 2)
    stack.stop()
    first = stack.data.rename(tmp_path / "first")
    (stack.dir / "token").unlink()
    put_many(stack.start().client(), 2)
    stack.stop()
    shutil.rmtree(stack.data)
    first.rename(stack.data)
    assert "larderctl adopt" in stack.once("orphans", check=False).stderr
    assert len(stack.files()) == 4


def test_only_the_pool_takes_an_empty_folder_for_a_new_disk(make_stack):
    """A command may run where the mount is not to be seen."""
    stack = make_stack(worker=False)
    put_many(stack.client(), 2)
    stack.stop()
    away = stack.storage.rename(stack.dir / "away")
    assert "start the pool first" in stack.once(check=False).stderr
    shutil.rmtree(stack.storage)
    away.rename(stack.storage)
    assert stack.start().metric("artifacts") == 2


def test_a_job_with_a_mistyped_storage_dir_is_refused(make_stack, tmp_path):
    stack = make_stack(worker=False)
    client = stack.client()
    stored = put_many(client, 3)
    refused = stack.once(check=False, STORAGE_DIR=tmp_path / "typo")
    assert refused.returncode == 1 and "not the folder that the pool uses" in refused.stderr
    assert stack.metric("artifacts") == 3 and serves(client, {**stored, **dict([put(client)])})


def test_a_marker_that_is_deleted_comes_back(make_stack):
    stack = make_stack(worker=False)
    client = stack.client()
    stored = put_many(client, 2)
    shutil.rmtree(stack.storage / ".larder")
    assert stack.is_up()
    assert serves(stack.restart().client(client.project), stored)


@pytest.mark.parametrize("other", ["none", "another"])
def test_a_shell_without_the_services_bucket_changes_nothing(s3_stack, bucket, s3_server, other):
    stack = s3_stack()
    client = stack.client()
    stored = put_many(client, 3)
    shell = without_s3(bucket) if other == "none" else Bucket(s3_server.port).settings()
    evict_all = dict(DISK_HIGH_WATERMARK_PERCENT="0.000001", DISK_TARGET_PERCENT=0)
    for done in (stack.once("upload", "evict", check=False, **shell, **evict_all),
                 *(stack.ctl(*command, check=False, **shell) for command in (
                     ["clean", client.project], ["quota", client.project, "64K"], ["adopt"],
                     ["fsck", "--repair"]))):
        assert done.returncode == 1 and "Use the service's settings" in done.stderr
    assert "PROBLEM" in stack.ctl("status", **shell).stdout
    assert len(stack.files()) == 3
    stack.evict_all()
    assert len(bucket.keys()) == 3 and serves(client, stored)


def test_a_bucket_is_dropped_only_on_request(s3_stack, bucket):
    stack = s3_stack()
    client = stack.client()
    stored = put_many(client, 3)
    assert "still name a bucket" in stack.ctl("adopt", "--drop-bucket", check=False).stderr
    stack.stop()
    stack.settings.update(without_s3(bucket))
    assert "--drop-bucket" in complaint_of_app(stack.env())
    stack.ctl("adopt", "--drop-bucket")
    stack.start()
    assert stack.metric("queue_depth") == 0
    assert serves(client, stored) and client.put_cas(new_id(), b"body").status == 204
    stack.evict_all()
    assert stack.files() == []


def test_a_disk_that_is_mounted_back_under_the_pool_gives_no_wrong_hit(
        make_stack, small_disk, tmp_path):
    disk = small_disk().mount(tmp_path / "node/storage")
    stack = make_stack(tmp_path / "node", worker=False)
    client, id = stack.client(), new_id()
    assert client.put_cas(id, b"o" * LARGE).status == 204
    stack.stop()
    disk.unmount()
    stack.start()
    assert client.clean().status == client.put_cas(id, b"n" * LARGE).status == 204
    disk.mount(stack.storage)
    assert client.get_cas(id).is_hit(b"n" * LARGE)


def test_what_was_cleaned_without_the_bucket_stays_gone_with_it(s3_stack, bucket):
    stack = s3_stack()
    client = stack.client()
    id, _ = put(client)
    stack.once("upload")
    stack.stop()
    stack.settings.update(without_s3(bucket))
    stack.ctl("adopt", "--drop-bucket")
    stack.start()
    assert client.clean().status == 204
    stack.once("clean")
    stack.restart(**bucket.settings())
    assert len(bucket.keys()) == 1 and client.get_cas(id).is_error(404)
