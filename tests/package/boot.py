#!/usr/bin/python3
"""
usage: boot.py ROOT

Boots a root that machine.sh has prepared, in QEMU, and pulls its plug in the middle of uploads.
The package's systemd units must come up each time, with all that they have acknowledged.
In the first boot, reload.sh reloads them.
"""
import contextlib
import http.client
import os
import random
import re
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Callable, Iterator

sys.dont_write_bytecode = True
sys.path.append(str(Path(__file__).resolve().parents[1] / "e2e"))

from harness import KIB, MIB, free_ports, new_id, wait_for  # noqa: E402
from harness.client import Client, Reply  # noqa: E402

CUTS = 5
UPLOADS_PER_CUT = 300
CLIENTS = 16
BROKEN = OSError, http.client.HTTPException


@dataclass
class Upload:
    kind: str
    id: str
    body: bytes
    is_acknowledged: bool = False

    def put(self, client: Client) -> Reply:
        if self.kind == "module":
            return client.put_module(self.id, "name", self.body)
        if self.kind == "entry":
            return client.put_entry(self.id, [self.body.hex()])
        if self.kind == "overwrite":
            assert client.tool("PUT", f"ccache/{self.id}", b"old").status == 201
            return client.tool("PUT", f"ccache/{self.id}", self.body)
        return client.put_cas(self.id, self.body)

    def get(self, client: Client) -> bytes | None:
        reply = (client.get_module(self.id, "name") if self.kind == "module"
                 else client.get_entry(self.id) if self.kind == "entry"
                 else client.tool("GET", f"ccache/{self.id}") if self.kind == "overwrite"
                 else client.get_cas(self.id))
        assert reply.status in (200, 404), reply
        if reply.status == 200 and self.kind == "entry":
            return bytes.fromhex(reply.json()["entries"][0]["value"])
        return reply.body if reply.status == 200 else None

    def is_sound(self, client: Client) -> bool:
        excused = () if self.is_acknowledged else (None, b"old")
        return self.get(client) in (self.body, *excused)


@contextlib.contextmanager
def machine(root: Path, disk: Path, port: int) -> Iterator[subprocess.Popen]:
    """It can reach nothing, and be reached on two loopback ports. Leaving cuts its power."""
    forwards = f"hostfwd=tcp:127.0.0.1:{port}-:8080,hostfwd=tcp:127.0.0.1:{port + 1}-:8090"
    console = disk.with_name("console")
    qemu = subprocess.Popen([
        "qemu-system-x86_64", "-accel", "tcg", "-smp", "2", "-m", "1024", "-display", "none",
        "-kernel", next(root.glob("boot/vmlinuz-*")), "-initrd", next(root.glob("boot/initrd*")),
        "-append", "root=/dev/vda rw console=ttyS0 quiet systemd.journald.forward_to_console=1",
        "-serial", f"file:{console}", "-drive", f"file={disk},format=raw,if=virtio",
        "-nic", f"user,model=virtio,restrict=on,{forwards}"])
    try:
        yield qemu
    except BaseException:
        print(console.read_text(errors="replace")[-6000:])
        raise
    finally:
        qemu.kill()
        qemu.wait()


def answer_to(request: Callable[[], Reply], status: int) -> Reply:
    """QEMU's forwarder resets some connections when many arrive at once."""
    def attempt() -> Reply | None:
        with contextlib.suppress(*BROKEN):
            return reply if (reply := request()).status == status else None
        return None
    return wait_for(attempt, f"a {status}", timeout=600)


def total(client: Client, metric: str) -> float:
    text = answer_to(lambda: client.request("GET", "/metrics"), 200).body.decode()
    return sum(map(float, re.findall(rf"^larder_{metric}\S* (\S+)$", text, re.M)))


def acknowledged(uploads: list[Upload]) -> int:
    return sum(upload.is_acknowledged for upload in uploads)


def upload_until_cut(client: Client, uploads: list[Upload], cut: threading.Event) -> None:
    sizes = {"small": 12 * KIB, "large": MIB, "module": 200 * KIB, "entry": 99, "overwrite": KIB}
    while not cut.is_set():
        [kind] = random.choices(list(sizes), weights=(12, 1, 1, 3, 3))
        uploads.append(upload := Upload(kind, new_id(), os.urandom(sizes[kind])))
        with contextlib.suppress(*BROKEN):
            assert upload.put(client).status in (201, 204)
            upload.is_acknowledged = True


def cut_power_under_load(qemu: subprocess.Popen, client: Client, uploads: list[Upload]) -> Upload:
    """Returns what the store that does not sync has acknowledged last."""
    cut, goal = threading.Event(), acknowledged(uploads) + UPLOADS_PER_CUT
    with ThreadPoolExecutor(CLIENTS) as threads:
        load = [threads.submit(upload_until_cut, client, uploads, cut) for _ in range(CLIENTS)]
        try:
            wait_for(lambda: acknowledged(uploads) >= goal or any(each.done() for each in load),
                     "the uploads", timeout=600)
            assert total(client, "errors_total") == total(client, "job_failures_total") == 0
            control = Upload("control", new_id(), os.urandom(KIB))
            answer_to(lambda: unsynced(client).request("PUT", f"/{control.id}", control.body), 201)
        finally:
            cut.set()
            qemu.kill()
        for each in load:
            each.result()
    return control


def unsynced(client: Client) -> Client:
    return Client(client.port + 1, "", "")


def main(root: Path, disk: Path) -> None:
    subprocess.run(["mkfs.ext4", "-q", "-d", root, disk, "3G"], check=True)
    token = (root / "check/token").read_text().strip()
    uploads, controls = [], []
    for cuts in range(CUTS + 1):
        client = Client(free_ports(2), token, "acme/app")
        with machine(root, disk, client.port) as qemu:
            answer_to(lambda: Client(client.port, "", "", timeout=3).request("GET", "/up"), 200)
            wait_for(lambda: total(client, "job_runs_total"), "the worker", timeout=300)
            said = answer_to(lambda: unsynced(client).request("GET", "/reload"), 200).body.decode()
            assert said.endswith("reloaded\n"), said
            wrong = [(each.kind, each.id) for each in uploads if not each.is_sound(client)]
            assert not wrong, wrong
            lost = sum(not unsynced(client).request("GET", f"/{each.id}").is_hit(each.body)
                       for each in controls)
            print(f"== after {cuts} power cuts: {acknowledged(uploads)} acknowledged uploads are "
                  f"whole; the unsynced store lost {lost}", flush=True)
            if cuts < CUTS:
                controls.append(cut_power_under_load(qemu, client, uploads))
    assert lost > 0, "the power cuts lose nothing, so they prove nothing"


with tempfile.TemporaryDirectory(dir=Path(sys.argv[1]).parent) as scratch:
    main(Path(sys.argv[1]), Path(scratch, "disk"))
