"""Power cuts, which lose whatever was not synced."""
import pytest

from harness import MIB
from harness.model import Key, body_of
from harness.protocols import PROTOCOLS, ask
from harness.store import put_many, serves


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
