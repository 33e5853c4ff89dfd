"""Faults in system calls, by way of the preloaded faults.c."""
import contextlib
import ctypes
import mmap
import os
import subprocess
from pathlib import Path

from . import wait_for

WAIT, KILL = -1, -2
ALWAYS = 2 ** 62


class Control(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int64)
          for name in ("action", "hits", "max_hits", "clock_offset", "disk_size", "disk_used",
                       "disk_type")),
        ("program", ctypes.c_char * 32), ("calls", ctypes.c_char * 128),
        ("path", ctypes.c_char * 256)]


def build_shim(dir):
    source = Path(__file__).with_suffix(".c")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", dir / "faults.so", source], check=True)
    return dir / "faults.so"


class Faults:
    """One rule at a time, for every process that was started with `settings`."""

    def __init__(self, shim, path):
        path.write_bytes(bytes(ctypes.sizeof(Control)))
        with open(path, "r+b") as file:
            self.control = Control.from_buffer(mmap.mmap(file.fileno(), 0))
        self.settings = dict(
            LD_PRELOAD=shim, FAULT_CONTROL=path,
            ASAN_OPTIONS=os.environ.get("ASAN_OPTIONS", "") + ":verify_asan_link_order=0")

    def set_rule(self, calls, path, action, program="larder", times=ALWAYS):
        self.control.program, self.control.calls = program.encode(), f" {calls} ".encode()
        self.control.path = str(path).encode()
        self.control.max_hits = self.control.hits + times
        self.control.action = action

    @contextlib.contextmanager
    def on(self, calls, path, action, program="larder", times=ALWAYS):
        """
        While it lasts, the `calls` on a path that contains `path` fail with the errno `action`, or
        WAIT; or the first of them KILLs its process. It is an error if there was no such call.
        With `times`, only that many are affected; control.hits counts the later ones too.
        """
        self.control.hits = 0
        self.set_rule(calls, path, action, program, times)
        try:
            yield
        finally:
            self.control.action = 0
        assert self.control.hits > 0, f"there was no {calls} of {path}"

    def wait_for_hit(self):
        wait_for(lambda: self.control.hits, "the call")

    def set_clock(self, seconds_ahead):
        self.control.clock_offset = seconds_ahead

    def set_disk_type(self, magic):
        self.control.disk_type = magic

    def set_disk(self, size, used):
        self.control.disk_used, self.control.disk_size = used, size
