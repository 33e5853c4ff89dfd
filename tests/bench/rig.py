"""Rows, and the places where their servers run."""
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Callable, ContextManager, Iterator

from harness.far_s3 import FarS3
from servers import PROJECT, Larder, Nginx, Peer, Server

GRPC_SERVERS, ALL_SERVERS = ("larder", "peer"), ("larder", "peer", "nginx")


@dataclass
class Rig:
    seconds: int
    scratch: Path
    store: Path  # of the filled stores, which may outlive the run
    peer: Path | None
    keys: int  # over which reads are spread

    def folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.scratch))

    @contextlib.contextmanager
    def server(self, name: str, under: Path | None = None, far: FarS3 | None = None,
               ) -> Iterator[Server]:
        """Bare nginx serves the very files that the Larder in the filled store has."""
        dir = (under or self.folder()) / name
        if name == "nginx":
            larders = self.store / "larder/storage" / PROJECT / "blobs"
            server = Nginx(dir, larders if under == self.store else dir / "storage")
        else:
            server = Larder(dir, far) if name == "larder" else Peer(self.peer, dir, far)
        try:
            yield server
        finally:
            server.stop()


# Gives a function that starts the server of a name. Rows in a run that have one place share it.
Place = Callable[[Rig], ContextManager[Callable[[str], ContextManager[Server]]]]


@dataclass
class Row:
    name: str
    title: str
    place: Place
    measure: Callable[[Rig, Server], float | tuple[float, str]]  # once; perhaps with a remark
    unit: str = "/s"  # more is better only if it ends in "/s"
    servers: tuple[str, ...] = GRPC_SERVERS
    is_optional: bool = False


@contextlib.contextmanager
def filled(rig: Rig) -> Iterator[Callable[[str], ContextManager[Server]]]:
    yield lambda name: rig.server(name, rig.store)


@contextlib.contextmanager
def filled_for_zstd(rig: Rig) -> Iterator[Callable[[str], ContextManager[Server]]]:
    """bazel-remote keeps its blobs compressed here; otherwise 2.3.9 fails a compressed read."""
    @contextlib.contextmanager
    def start(name: str) -> Iterator[Server]:
        if name == "peer":
            server = Peer(rig.peer, rig.store / "peer-zstd", storage_mode="zstd")
        else:
            server = Larder(rig.store / name)
        try:
            yield server
        finally:
            server.stop()
    yield start


@contextlib.contextmanager
def empty(rig: Rig) -> Iterator[Callable[[str], ContextManager[Server]]]:
    yield rig.server


@contextlib.contextmanager
def journalled(rig: Rig) -> Iterator[Callable[[str], ContextManager[Server]]]:
    """A new ext4 with a journal, on a loop device. This needs root."""
    mount, image = rig.folder(), rig.folder() / "ext4"
    subprocess.run(["mkfs.ext4", "-q", "-i", "8192", "-E", "assume_storage_prezeroed=1", image,
                    "64G"], check=True, stdout=subprocess.DEVNULL)
    subprocess.run(["mount", "-o", "loop", image, mount], check=True)
    try:
        yield lambda name: rig.server(name, mount)
    finally:
        subprocess.run(["umount", "--lazy", mount], check=True)
        image.unlink()


def once_for(server: Server, name: str, work: Callable[[], object]) -> None:
    """Does the work unless the server's store has had it done, in this run or an earlier one."""
    if not (mark := server.dir / f"has-{name}").exists():
        print(f"Storing {name} in {server.name}", file=sys.stderr)
        work()
        mark.touch()
        settle(server)


def settle(server: Server) -> None:
    """So that no server pays for what another has left to be written."""
    subprocess.run(["sync", "--file-system", server.dir], check=True)


def seconds_for(work: Callable[[], object]) -> float:
    began = time.monotonic()
    work()
    return time.monotonic() - began


@contextlib.contextmanager
def processors_awake() -> Iterator[None]:
    """Spins on each at the lowest priority, so that no wake-up has to go through a hypervisor."""
    spin = "import os\nwhile True: os.sched_yield()"
    spinners = [subprocess.Popen(["setpriv", "--pdeathsig", "KILL", "taskset", "-c", str(cpu),
                                  "chrt", "--idle", "0", "sh", "-c",
                                  'echo 19 2>/dev/null >/proc/self/autogroup; exec "$0" -c "$1"',
                                  sys.executable, spin], start_new_session=True)
                for cpu in os.sched_getaffinity(0)]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()
