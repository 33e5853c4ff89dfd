"""Power cuts, which lose whatever was not synced."""
import errno
import os

import pytest

from harness import MIB, new_id
from harness.faults import KILL, WAIT
from harness.model import Key, body_of
from harness.protocols import PROTOCOLS, ask
from harness.store import put_many, remove_database, serves


@pytest.fixture
def disks(small_disk, tmp_path):
    """The files and the databases are on a disk each, so that a sync of one misses the other."""
    return {name: small_disk(32 * MIB).mount(tmp_path / "node" / name)
            for name in ("storage", "data")}


@pytest.fixture
def node(s3_stack, disks, tmp_path):
    return s3_stack(dir=tmp_path / "node", STORAGE_MAX_SIZE=None)


def cut_power(node, disks):
    node.crash()
    for disk in disks.values():
        disk.cut_power()
    node.start()


def test_a_power_cut_loses_what_is_not_synced(node, disks):
    (node.storage / "synced").touch()
    disks["storage"].sync()
    (node.storage / "not synced").touch()
    cut_power(node, disks)
    assert [path.name for path in node.files()] == ["synced"]


def test_acknowledged_uploads_survive_and_reach_s3(node, disks):
    keys = [Key("acme/app", protocol, "name") for protocol in PROTOCOLS]
    for key in keys:
        ask(node, key, "put", body_of(key, 0))
    cut_power(node, disks)
    node.evict_all()
    assert node.files() == []
    assert [key for key in keys if ask(node, key, "get") != body_of(key, 0)] == []


@pytest.mark.parametrize("protocol", [name for name in PROTOCOLS if PROTOCOLS[name].deletes])
def test_an_acknowledged_delete_holds_on_disk_and_in_s3(node, disks, bucket, protocol):
    key = Key("acme/app", protocol, "name")
    ask(node, key, "put", b"deleted")
    node.once("upload")
    ask(node, key, "delete")
    cut_power(node, disks)
    assert node.files() == [] and ask(node, key, "get") is None
    node.once("upload")
    assert bucket.keys(key.project) == []


def test_what_was_uploaded_and_evicted_stays_in_s3(node, disks):
    """An upload that is queued again without its file would be taken for a delete."""
    client = node.client()
    stored = put_many(client, 5)
    node.evict_all()
    disks["storage"].sync()
    cut_power(node, disks)
    node.once()
    assert node.files() == [] and serves(client, stored)


def lose_bytes(node):
    """What a file system may leave of files that were not synced: their names."""
    for path in node.files():
        os.removexattr(path, "user.larder")
        os.truncate(path, 0)


@pytest.fixture
def unflushed(node, faults):
    """A node whose flush never gets through, so that small uploads stay in the redo log alone."""
    node.restart(**faults.settings)
    faults.set_rule("syncfs", "", WAIT, "larder-fcgi")
    yield node
    faults.control.action = 0


def change_things(node):
    """Returns a check that all is as it was acknowledged."""
    client, cleaned = node.client(), node.client()
    stored, gone = put_many(client, 5), put_many(cleaned, 2)
    for key, body in ("a", b"first"), ("a", b"second"), ("deleted", b"first"):
        assert client.tool("PUT", f"ccache/{key}", body).status == 201
    assert client.tool("DELETE", "ccache/deleted").status == cleaned.clean().status == 204

    # Nothing after these makes their rows durable.
    stored.update(put_many(client, 5))
    for body in b"first", b"second":
        assert client.tool("PUT", "ccache/b", body).status == 201

    def check():
        assert serves(client, stored) and client.tool("GET", "ccache/deleted").status == 404
        assert all(client.tool("GET", f"ccache/{key}").is_hit(b"second") for key in "ab")
        assert all(cleaned.get_cas(id).is_error(404) for id in gone)
        node.ctl("fsck")
        node.evict_all()
        assert node.files() == [] and serves(client, stored)
    return check


@pytest.mark.parametrize("survivor", ["nothing", "rows", "files", "names"])
def test_small_uploads_are_redone_whatever_reached_the_disk(unflushed, disks, faults, survivor):
    check = change_things(unflushed)
    unflushed.crash()
    faults.control.action = 0
    if survivor == "names":
        lose_bytes(unflushed)
    if survivor != "nothing":
        disks["data" if survivor == "rows" else "storage"].sync()
    for disk in disks.values():
        disk.cut_power()
    unflushed.start()
    assert "again from the redo log" in unflushed.log()
    check()


@pytest.mark.parametrize("call, path", [("rename", "/ccache/"), ("syncfs", ""), ("write", "redo.")])
def test_a_power_cut_during_recovery_loses_nothing(unflushed, disks, faults, call, path):
    check = change_things(unflushed)
    unflushed.crash()
    for disk in disks.values():
        disk.cut_power()
    with faults.on(call, path, KILL):
        assert unflushed.once("maintain", check=False).returncode < 0
    for disk in disks.values():
        disk.cut_power()
    unflushed.start()
    check()


def test_an_overwrite_that_could_not_commit_leaves_one_version_whole(node, faults):
    client = node.client()
    assert client.tool("PUT", "ccache/key", b"old").status == 201
    node.restart(**faults.settings)
    client = node.client(client.project)
    with faults.on("write", "metadata.db-wal", errno.EIO, "larder-fcgi", times=1):
        assert client.tool("PUT", "ccache/key", b"new").status >= 500
    faults.set_rule("syncfs", "", WAIT, "larder-fcgi")
    assert client.put_cas(new_id(), b"later").status == 204
    node.crash()
    faults.control.action = 0
    lose_bytes(node)
    node.start()
    assert client.tool("GET", "ccache/key").body in (b"old", b"new")


def test_what_a_flush_has_taken_out_of_the_log_survives(node, disks):
    check = change_things(node)
    node.stop()
    for disk in disks.values():
        disk.cut_power()
    assert "redo log" not in node.start().log()
    check()


def test_an_empty_file_is_no_hit_though_the_log_and_the_index_are_lost(unflushed, faults):
    client = unflushed.client()
    stored = put_many(client, 3)
    unflushed.crash()
    faults.control.action = 0
    lose_bytes(unflushed)
    remove_database(unflushed)
    for segment in unflushed.data.glob("redo.?"):
        segment.unlink()
    unflushed.start()
    assert all(client.get_cas(id).is_error(404) for id in stored)
    unflushed.once("orphans")
    assert unflushed.files() == []
