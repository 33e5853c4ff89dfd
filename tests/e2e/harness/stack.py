"""A Larder run by larder-stack, and ways to look inside it."""
import contextlib
import os
import re
import signal
import sqlite3
import subprocess
from pathlib import Path

from . import BUILD, free_ports, new_project, wait_for
from .client import Client
from .processes import has_ended

# With these in the environment a test could reach a real bucket, or a proxy.
INHERITED = ("PATH", "HOME", "TMPDIR", "ASAN_OPTIONS", "UBSAN_OPTIONS", "LSAN_OPTIONS")

# On a nearly full disk a stack would evict what a test has stored, and on a slow machine take an
# object in S3 for a miss.
DEFAULTS = {"STORAGE_MAX_SIZE": "20G", "S3_LOOKUP_TIMEOUT": "1m"}


def clean_env(**settings):
    """A setting that is None is left out."""
    env = {name: os.environ[name] for name in INHERITED if name in os.environ}
    return {**env, **{name: str(value) for name, value in settings.items() if value is not None}}


def children_of(pid):
    return [int(child) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


class Stack:
    """
    Keyword arguments in upper case are settings. start() and stop() may alternate, and `build`,
    the folder with the programs, may change between them.
    """

    def __init__(self, dir, front="nginx", worker=True, tls=False, build=BUILD, config=os.devnull,
                 **settings):
        self.dir, self.front, self.has_worker, self.build = Path(dir), front, worker, build
        self.storage, self.data = self.dir / "storage", self.dir / "data"
        self.config, self.settings = config, {**DEFAULTS, **settings}
        self.port = free_ports(3)
        self.tls_port = self.port + 2 if tls else None
        self.url = f"http://127.0.0.1:{self.port}"
        self.process = None
        self.dir.mkdir(parents=True, exist_ok=True)

    def env(self, **settings):
        return clean_env(
            **{"STORAGE_DIR": self.storage, "DATA_DIR": self.data, **self.settings, **settings})

    def start(self):
        command = [self.build / "larder-stack", "--dir", self.dir, "--port", str(self.port)]
        command += ["--front", self.front, "--config", self.config]
        command += [] if self.has_worker else ["--no-worker"]
        command += ["--tls-port", str(self.tls_port)] if self.tls_port else []
        with open(self.dir / "stack.log", "ab") as log:
            self.process = subprocess.Popen(
                command, env=self.env(), stdout=subprocess.PIPE, stderr=log, text=True)
        self.banner = "".join(iter(lambda: self.process.stdout.readline() or "ready\n", "ready\n"))
        assert self.banner, f"larder-stack did not start:\n{self.log()}"
        grpc = re.search(r"grpc://127.0.0.1:(\d+)", self.banner)
        self.grpc_port = grpc and int(grpc[1])
        self.token = (self.dir / "token").read_text().strip()
        return self

    def stop(self):
        """Also fails if a sanitizer has reported an error."""
        if self.process is not None:
            self.process.terminate()
            self.process.communicate(timeout=90)
            self.process = None
        report = re.search(r"Sanitizer|runtime error|Assertion .* failed", self.log())
        assert not report, self.log()[max(report.start() - 200, 0):][:6000]

    def crash(self):
        """Ends every process with SIGKILL."""
        self.process.send_signal(signal.SIGSTOP)  # or it would start them again
        pids = [*children_of(self.process.pid), *self.pool_pids(), *children_of(self.pid("front"))]
        for part in ["pool", "front"] + ["worker"] * self.has_worker:
            os.killpg(self.pid(part), signal.SIGKILL)
        self.process.kill()
        self.process.communicate()
        self.process = None
        wait_for(lambda: all(map(has_ended, pids)), "the processes to end")

    def restart(self, **settings):
        self.stop()
        self.settings.update(settings)
        return self.start()

    def log(self):
        return (self.dir / "stack.log").read_text(errors="replace")

    def client(self, project=None, token=""):
        """By default: a project that nothing else uses, and the token with full access."""
        return Client(self.port, self.token if token == "" else token, project or new_project())

    def run(self, program, *args, check=True, **settings):
        """Runs larderctl or larder-worker on this stack's store."""
        done = subprocess.run(
            [self.build / program, "--config", os.devnull, *args], env=self.env(**settings),
            capture_output=True, text=True, timeout=300)
        assert not re.search("Sanitizer|runtime error", done.stderr), done.stderr
        assert not check or done.returncode == 0, done.stdout + done.stderr
        return done

    def ctl(self, *args, **options):
        return self.run("larderctl", *args, **options)

    def once(self, *jobs, **options):
        return self.run("larder-worker", "--once", *jobs, **options)

    def begin_once(self, *jobs, **settings):
        return subprocess.Popen(
            [self.build / "larder-worker", "--config", os.devnull, "--once", *jobs],
            env=self.env(**settings))

    def add_token(self, *args):
        return self.ctl("token", "add", *args).stdout.strip()

    def evict_all(self):
        """Uploads what is queued, if there is a bucket, and empties the disk."""
        self.once("upload", "evict", DISK_HIGH_WATERMARK_PERCENT="0.000001", DISK_TARGET_PERCENT=0)

    def pid(self, part):
        """Of "pool" (its parent process), "worker" or "front"."""
        return int(wait_for((self.dir / "run" / f"{part}.pid").read_text))

    def pool_pids(self):
        return children_of(self.pid("pool"))

    def kill(self, part, sig=signal.SIGKILL):
        """Kills a part, and waits until larder-stack has started another."""
        old = self.pid(part)
        children = self.pool_pids() if part == "pool" else []
        os.kill(old, sig)
        wait_for(lambda: self.pid(part) != old, f"a new {part}")

        # A request on a connection that nginx has kept to one of those is lost as it ends.
        wait_for(lambda: all(map(has_ended, children)), "the old processes", timeout=90)
        wait_for(self.is_up, "/up")

    def is_up(self):
        with contextlib.suppress(OSError):
            return self.client().request("GET", "/up").status == 200

    def metric(self, name, **labels):
        """The sum of the samples of larder_NAME that have these labels."""
        text = self.client().request("GET", "/metrics").body.decode()
        samples = re.findall(rf"^larder_{name}(\{{.*\}})? (\S+)$", text, re.M)
        return sum(float(value) for given, value in samples
                   if all(f'{label}="{wanted}"' in given for label, wanted in labels.items()))

    def connect(self, database="metadata"):
        return contextlib.closing(
            sqlite3.connect(self.data / f"{database}.db", timeout=30, isolation_level=None))

    def sql(self, query, *values, database="metadata"):
        with self.connect(database) as connection:
            return connection.execute(query, values).fetchall()

    def cas_path(self, project, id):
        return self.storage / project / "cas" / id[:2] / id[2:4] / id

    def files(self, under=""):
        """The files below a folder of the store, leaving out .larder unless it is asked for."""
        found = (Path(folder, name) for folder, _, names in os.walk(self.storage / under)
                 for name in names)
        return sorted(path for path in found if ".larder" in under or ".larder" not in path.parts)

    def temp_files(self):
        return [path for path in self.files(".larder") if path.name != "marker"]
