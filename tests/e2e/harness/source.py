"""Larder's source as others get it, and building it as a user who is not root."""
import contextlib
import fcntl
import os
import subprocess

from . import TOP

# Root runs what is under test as nobody; anyone else is unprivileged already.
NOBODY = 65534
AS_USER = dict(user=NOBODY, group=NOBODY, extra_groups=[]) if os.getuid() == 0 else {}

# These tests are about the build, not about the code that comes out of it.
FAST = "CFLAGS=-O0"


class Workshop:
    """A folder of that user's, shared by pytest's workers so that each build is made once."""

    def __init__(self, tmp_path_factory):
        base = tmp_path_factory.getbasetemp()
        run = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

        # pytest makes its folders private.
        run.chmod(0o711)
        if run.parent.name.startswith("pytest-of-"):
            run.parent.chmod(0o711)
        self.dir = run / "workshop"
        self.folder("")

    def folder(self, name):
        path = self.dir / name
        path.mkdir(exist_ok=True)
        if AS_USER:
            os.chown(path, NOBODY, NOBODY)
        return path

    def options(self, cwd=None, **env):
        """For subprocess."""
        env = {"PATH": "/usr/bin:/bin:/usr/sbin:/sbin", "HOME": self.dir, "LC_ALL": "C.UTF-8",
               "MAKEFLAGS": f"-j{os.cpu_count()}", **env}
        return dict(cwd=cwd or self.dir, env={name: str(value) for name, value in env.items()},
                    text=True, umask=0o022, **AS_USER)

    def run(self, *command, check=True, **options):
        """What it prints to either stream is in .stdout."""
        done = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                              stderr=subprocess.STDOUT, timeout=900, **self.options(**options))
        assert not check or done.returncode == 0, f"{command}:\n{done.stdout[-6000:]}"
        return done

    def once(self, name, fill):
        """The folder `name`, after the first to ask has called fill(folder)."""
        with open(self.dir / f"{name}.state", "a+") as state:
            fcntl.flock(state, fcntl.LOCK_EX)
            state.seek(0)
            if not (outcome := state.read()):
                print("begun", end="", file=state, flush=True)
                fill(self.folder(name))
                print(" and done", end="", file=state, flush=True)
            assert outcome != "begun", f"making {name} failed in another test"
        return self.dir / name

    def repository(self):
        """The working tree as it would be committed, so that changes are tested before they are."""
        def fill(folder):
            git = ["git", f"--git-dir={folder}/.git", f"--work-tree={TOP}",
                   "-c", "user.name=test", "-c", "user.email=test@localhost"]
            env = {"PATH": os.environ["PATH"]}
            for step in ["init", "-q"], ["add", "-A"], ["commit", "-qm", "Snapshot"]:
                subprocess.run(git + step, cwd=TOP, env=env, check=True)
            if AS_USER:
                subprocess.run(["chown", "-R", f"{NOBODY}:{NOBODY}", folder], check=True)
        return self.once("repository", fill)

    def configured(self):
        """A clone that is configured in its own tree, with the release tarball in it."""
        def fill(folder):
            self.run("git", "clone", "-q", self.repository() / ".git", folder)
            self.run("./autogen.sh", cwd=folder)
            self.run("./configure", "--disable-reapi", FAST, cwd=folder)
            self.run("make", "dist", cwd=folder)
        return self.once("configured", fill)

    def tarball(self):
        tarball, = self.configured().glob("larder-*.tar.gz")
        return tarball

    def copy_of_configured(self, to):
        """Cheaper than configuring again. Only the Makefile knows where it is."""
        original, makefile = self.configured(), to / "Makefile"
        self.run("cp", "-a", f"{original}/.", to)
        makefile.write_text(makefile.read_text().replace(str(original), str(to)))
        return to

    def installed(self):
        """The prefix of an out-of-tree build of the tarball, whose source has been removed."""
        def fill(prefix):
            source, build = self.folder("unpacked"), self.folder("unpacked-build")
            self.run("tar", "-xf", self.tarball(), "--strip-components=1", cwd=source)
            self.run(source / "configure", f"--prefix={prefix}", FAST, cwd=build)
            self.run("make", "install", cwd=build)
            self.run("rm", "-rf", source, build)
        return self.once("installed", fill)

    @contextlib.contextmanager
    def sole_use(self):
        """Of the installed programs, which the cron jobs look for among all processes."""
        with open(self.dir / "installed.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield
