"""Small real file systems, on loop devices. Mounting takes root, or sudo without a password."""
import contextlib
import os
import shutil
import subprocess
from pathlib import Path

from . import KIB, MIB, wait_for

AS_ROOT = [] if os.geteuid() == 0 else ["sudo", "--non-interactive"]


class Disk:
    """
    An ext4 laid out as a large one is: blocks of 4 KiB, and an inode for every 16 KiB unless
    `inodes` says how many. No blocks are reserved, so that it is as full for root as for a service.
    """

    def __init__(self, image, size=32 * MIB, inodes=None, journal=True):
        self.image, self.has_journal, self.path = image, journal, None
        with open(image, "wb") as file:
            file.truncate(size)
        subprocess.run(
            ["/sbin/mkfs.ext4", "-q", "-T", "default", "-b", "4096", "-m", "0",
             *(["-N", str(inodes)] if inodes else ["-i", str(16 * KIB)]),
             "-O", "has_journal" if journal else "^has_journal",
             "-E", f"root_owner={os.geteuid()}:{os.getegid()}", image], check=True)

    def mount(self, path):
        """Makes the folder if it is missing. Returns the disk."""
        assert self.path is None, f"it is mounted at {self.path}"
        Path(path).mkdir(parents=True, exist_ok=True)
        options = "loop,commit=600" if self.has_journal else "loop"  # see cut_power
        done = subprocess.run([*AS_ROOT, "mount", "-o", options, self.image, path],
                              capture_output=True, text=True)
        assert done.returncode == 0, f"this test needs root and a loop device: {done.stderr}"
        self.path = Path(path)
        return self

    def unmount(self):
        """Waits for processes that are ending to let go of it."""
        wait_for(lambda: subprocess.run([*AS_ROOT, "umount", self.path]).returncode == 0,
                 f"{self.path} to be unused")
        self.path = None

    def sync(self):
        subprocess.run(["sync", "--file-system", self.path], check=True)

    def cut_power(self):
        """Loses what is not synced, and so not in the image yet. The disk must not be in use."""
        path, written = self.path, self.image.with_suffix(".written")
        shutil.copyfile(self.image, written)
        self.unmount()
        written.rename(self.image)
        self.mount(path)

    def remove(self):
        """Also if a failed test has left a file open."""
        if self.path is not None:
            subprocess.run([*AS_ROOT, "umount", "--lazy", self.path], check=True)
        self.image.unlink()

    def hold_whole_node(self, stack_dir):
        """Puts both folders of a stack that is yet to start on this disk."""
        stack_dir.mkdir()
        for name in "storage", "data":
            (self.path / name).mkdir()
            (stack_dir / name).symlink_to(self.path / name)

    def use_up(self, resource):
        """Takes all "bytes" or all "inodes" that are left, as another program would."""
        with contextlib.suppress(OSError):
            for number in range(100000):
                with open(self.path / f".other{number}", "wb") as file:
                    if resource == "bytes":
                        os.posix_fallocate(file.fileno(), 0, 1024 * MIB)
        disk = os.statvfs(self.path)
        assert (disk.f_bavail if resource == "bytes" else disk.f_favail) == 0

    def bytes_used(self):
        disk = os.statvfs(self.path)
        return (disk.f_blocks - disk.f_bfree) * disk.f_frsize

    def inodes_used(self):
        disk = os.statvfs(self.path)
        return disk.f_files - disk.f_ffree
