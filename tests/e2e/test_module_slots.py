"""Full parts go straight into the file that becomes the module. Nothing else may reach it."""
import errno
import os

import pytest

from harness import KIB, MIB, sha256, wait_for
from harness.client import read_reply

FULL = 10 * MIB
BODY = os.urandom(2 * FULL + KIB)
PARTS = {1: BODY[:FULL], 2: BODY[FULL:2 * FULL], 3: BODY[2 * FULL:]}


class Upload:
    def __init__(self, stack):
        self.stack, self.client = stack, stack.client()
        self.id = self.client.start_module("hash", "name")
        self.slots = stack.storage / ".larder/parts" / self.id / "0"

    def put(self, *numbers):
        for number in numbers:
            assert self.client.put_part(self.id, number, PARTS[number]).status == 204

    def begin(self, number):
        """Half a part of other bytes, once it has reached the session's file."""
        target = self.client.target("module/part", upload_id=self.id, part_number=number)
        sock = self.client.begin("POST", target, {"Content-Length": 2 * MIB})
        sock.sendall(b"x" * MIB)

        def has_arrived():
            with open(self.slots, "rb") as file:
                return os.pread(file.fileno(), KIB, (number - 1) * FULL) == b"x" * KIB
        wait_for(lambda: self.slots.exists() and has_arrived())
        return sock

    def complete(self):
        """Returns whether the session's own file became the module."""
        with open(self.slots) as slots:
            assert self.client.complete(self.id, PARTS, checksum_sha256=sha256(BODY)).status == 204
            (module,) = self.stack.files(self.client.project)
            assert self.is_served() and not self.slots.parent.exists()
            return module.stat().st_ino == os.fstat(slots.fileno()).st_ino

    def is_served(self):
        return self.client.get_module("hash", "name").is_hit(BODY)


@pytest.fixture
def upload(stack):
    return Upload(stack)


def test_full_parts_in_any_order_are_not_copied(upload):
    upload.put(3, 1, 2)
    assert upload.complete()


def test_without_hard_links_the_parts_are_copied(make_stack, faults):
    upload = Upload(make_stack(worker=False, **faults.settings))
    upload.put(1, 2, 3)
    with faults.on("link", upload.slots, errno.EPERM):
        assert not upload.complete()


def test_a_cut_part_leaves_no_trace(upload):
    upload.begin(3).close()
    wait_for(lambda: not upload.slots.exists())
    upload.put(1, 2)
    with upload.begin(3):
        blocks = upload.slots.stat().st_blocks
    wait_for(lambda: upload.slots.stat().st_blocks < blocks)
    upload.put(3)
    upload.complete()


def test_a_part_that_comes_again_and_is_cut_spares_the_first(upload):
    upload.put(1, 2, 3)
    target = upload.client.target("module/part", upload_id=upload.id, part_number=1)
    with upload.client.begin("POST", target, {"Content-Length": FULL}) as sock:
        sock.sendall(b"x" * 8 * MIB)
    assert upload.complete()


def test_a_part_that_comes_again_replaces_the_first(upload):
    assert upload.client.put_part(upload.id, 2, bytes(FULL)).status == 204
    upload.put(1, 2, 3)
    assert not upload.complete()


@pytest.mark.parametrize("number", [1, 4])
def test_a_stalled_part_cannot_write_into_the_finished_module(upload, number):
    with upload.begin(number) as stalled:
        upload.put(1, 2, 3)
        assert not upload.complete()
        stalled.sendall(b"x" * MIB)
        assert read_reply(stalled).is_error(404)
    assert upload.is_served()


def test_lost_parts_do_not_come_back_as_zeros(upload):
    upload.put(1)
    upload.slots.unlink()
    upload.put(2, 3)
    assert upload.client.complete(upload.id, PARTS).is_error(404)
    assert upload.client.get_module("hash", "name").is_error(404)


def test_a_wrong_byte_in_a_part_is_refused(upload):
    assert upload.client.put_part(upload.id, 1, bytes(FULL)).status == 204
    upload.put(2, 3)
    assert upload.client.complete(upload.id, PARTS, checksum_sha256=sha256(BODY)).is_error(422)
    assert upload.client.get_module("hash", "name").is_error(404)


def test_parts_that_were_cut_off_on_disk_are_not_published(upload):
    upload.put(1, 2)
    os.truncate(upload.slots, FULL + KIB)
    assert upload.client.complete(upload.id, [1, 2]).is_error(404)
    assert upload.client.get_module("hash", "name").is_error(404)
