"""The released Larder, built from the project's history."""
import fcntl
import shutil
import subprocess

from . import BUILD, TOP

COMMIT = "ee22648"
PROGRAMS = "larder-fcgi", "larder-worker", "larderctl"


class Release:
    """It is built once and kept in build-release/, for all of pytest's workers and later runs."""

    def __init__(self):
        self.source = TOP / "build-release" / COMMIT
        self.build = self.source / "build"
        self.source.parent.mkdir(exist_ok=True)
        with open(self.source.with_suffix(".built"), "a+") as built_in:
            fcntl.flock(built_in, fcntl.LOCK_EX)
            built_in.seek(0)
            if built_in.read() != str(self.build):  # larder-stack has its path in it
                built_in.truncate(0)
                self.compile()
                built_in.write(str(self.build))

    def compile(self):
        archive = subprocess.run(["git", "-C", TOP, "archive", COMMIT], capture_output=True)
        assert archive.returncode == 0, f"this test needs the git history: {archive.stderr}"
        shutil.rmtree(self.source, ignore_errors=True)
        self.source.mkdir()
        subprocess.run(["tar", "-xC", self.source], input=archive.stdout, check=True)
        subprocess.run([self.source / "build-aux/build", self.build, "CFLAGS=-O0"], check=True)

    def around_new_programs(self, folder):
        """A build folder whose larder-stack and front server files are the release's."""
        folder.mkdir()
        shutil.copy(self.build / "larder-stack", folder)
        for program in PROGRAMS:
            (folder / program).symlink_to(BUILD / program)
        return folder
