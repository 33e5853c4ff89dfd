"""That a blob is present is remembered, and forgotten as soon as it is no longer so."""
import itertools
import os

import pytest

from harness import KIB, sha256, wait_for
from harness.reapi import Reapi, digest, pb

ACTION = digest(b"action")


@pytest.fixture
def node(make_stack):
    return make_stack(worker=False, FCGI_PROCESSES=2)


def path_of(stack, blob):
    (path,) = [path for path in stack.files() if path.name == blob.hash]
    return path


def remembered(stack, client):
    """A blob, and a result that names it, both of which have just been found."""
    api = Reapi.of(stack, client)
    (blob,) = api.put(os.urandom(KIB))
    api.put_result(ACTION, pb.ActionResult(stdout_digest=blob))
    assert api.missing([blob]) == [] and api.get_result(ACTION) is not None
    return api, blob


def evict(stack, client, api, blob):
    stack.once("evict", DISK_HIGH_WATERMARK_PERCENT="0.000001", DISK_TARGET_PERCENT=0)


def clean(stack, client, api, blob):
    assert client.clean().status == 204


def clean_by_command(stack, client, api, blob):
    stack.ctl("clean", client.project)


def damage_and_read(stack, client, api, blob):
    path_of(stack, blob).write_bytes(bytes(KIB))
    assert api.get([blob]) == [None]


def damage_and_repair(stack, client, api, blob):
    path_of(stack, blob).write_bytes(bytes(KIB))
    stack.ctl("fsck", "--repair")


def remove_and_read(stack, client, api, blob):
    path_of(stack, blob).unlink()
    assert api.get([blob]) == [None]


@pytest.mark.parametrize("lose", [
    evict, clean, clean_by_command, damage_and_read, damage_and_repair, remove_and_read])
def test_a_blob_that_larder_knows_to_be_gone_is_missing_at_once(node, lose):
    client = node.client()
    api, blob = remembered(node, client)
    lose(node, client, api, blob)
    assert api.missing([blob]) == [blob] and api.get_result(ACTION) is None


def test_a_blob_that_another_program_removes_is_soon_missing(node):
    api, blob = remembered(node, node.client())
    path_of(node, blob).unlink()
    wait_for(lambda: api.missing([blob]) == [blob], "the blob to be missed")
    assert api.get_result(ACTION) is None


def test_an_answer_holds_for_one_project_and_one_size(node):
    api, blob = remembered(node, node.client())
    longer = pb.Digest(hash=blob.hash, size_bytes=blob.size_bytes + 1)
    assert api.missing([blob, longer]) == [longer]
    assert Reapi.of(node, node.client()).missing([blob]) == [blob]


def test_no_choice_of_size_finds_the_answer_of_another_project(node):
    """An id and a size that were simply mixed could cancel out, within one set of the table."""
    def id_of(api, hash):
        key = f"{api.instance}/blobs/{hash[:2]}/{hash[2:4]}/{hash}"
        return int(sha256(key.encode())[:16], 16) >> 1

    def fold(id):
        return id ^ id >> 32

    theirs, blob = remembered(node, node.client())
    ours, wanted = Reapi.of(node, node.client()), id_of(theirs, blob.hash)
    assert node.sql("SELECT count(*) FROM cache_artifacts WHERE id = ?", wanted) == [(1,)]
    hashes = (f"{n:064x}" for n in itertools.count())
    alike = (each for each in hashes if (id_of(ours, each) - wanted) % 32768 == 0)
    forged = [pb.Digest(hash=hash, size_bytes=fold(id_of(ours, hash)) ^ fold(wanted) ^ KIB)
              for hash in itertools.islice(alike, 6)]
    assert theirs.missing([blob]) == [] and ours.missing(forged) == forged
