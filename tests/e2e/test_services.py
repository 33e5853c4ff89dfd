"""The installed systemd units and cron jobs."""
import contextlib
import fcntl
import os
import re
import signal
import socket
import struct
import subprocess

import pytest

from harness import BUILD, MIB, new_id, wait_for
from harness.stack import children_of

pytestmark = pytest.mark.uninstrumented

SERVICES = ["larder-fcgi.service", "larder-worker.service"]


class Node:
    """The installed programs, on a store of their own."""

    def __init__(self, workshop, name, cleanup):
        self.workshop, self.cleanup = workshop, cleanup
        self.prefix, self.dir = workshop.installed(), workshop.folder(name)
        self.socket = self.dir / "fcgi.sock"
        self.env = dict(STORAGE_DIR=self.dir / "storage", DATA_DIR=self.dir / "data",
                        STORAGE_MAX_SIZE="1G", HOME=self.dir)

    def start(self, *command):
        process = self.cleanup.enter_context(subprocess.Popen(
            command, stderr=subprocess.PIPE, **self.workshop.options(cwd=self.dir, **self.env)))
        self.cleanup.callback(process.terminate)
        return process

    def start_pool(self, *arguments):
        pool = self.start("systemd-socket-activate", "--listen", self.socket,
                          *(f"--setenv={name}" for name in self.env),
                          self.prefix / "bin/larder-fcgi", *arguments)
        assert any("Listening on" in line for line in pool.stderr)
        assert b'"message"' in self.get("/nowhere")
        return pool

    def get(self, target):
        """One FastCGI request; the reply is left in its records."""
        def record(kind, body=b""):
            return struct.pack(">BBHHxx", 1, kind, 1, len(body)) + body

        params = b"".join(bytes([len(name), len(value)]) + name + value for name, value in [
            (b"REQUEST_METHOD", b"GET"), (b"REQUEST_URI", target.encode()),
            (b"REMOTE_ADDR", b"127.0.0.1")])
        with socket.socket(socket.AF_UNIX) as sock:
            sock.settimeout(60)
            sock.connect(str(self.socket))
            sock.sendall(record(1, struct.pack(">H6x", 1)) + record(4, params) + record(4)
                         + record(5))
            return sock.makefile("rb").read()

    def cron(self, **settings):
        """Runs every line of the crontab: their exit statuses, and all that cron would mail."""
        crontab = (self.prefix / "share/larder/cron.d/larder").read_text()
        runs = [self.workshop.run("sh", "-c", line, check=False, **{**self.env, **settings})
                for line in re.findall(r"^[*\d]\S*(?: \S+){4} +larder +(.*)", crontab, re.M)]
        return {run.returncode for run in runs}, "".join(run.stdout for run in runs)

    def stray_file(self):
        """What the job "orphans" deletes, and logs, once the index is no longer new."""
        path = self.dir / "storage/acme/app/cas/AB/CD/ABCD"
        self.workshop.run("install", "-D", os.devnull, path)
        os.utime(path, (0, 0))
        return path


@pytest.fixture
def node(workshop):
    with workshop.sole_use(), contextlib.ExitStack() as cleanup:
        yield Node(workshop, f"node-{new_id()[:6]}", cleanup)


def test_systemd_accepts_the_units_and_finds_them_hardened(workshop):
    prefix = workshop.installed()
    units = prefix / "lib/systemd/system"
    verified = workshop.run("systemd-analyze", "verify", *units.iterdir(), "--man=no",
                            XDG_RUNTIME_DIR=workshop.dir)
    assert "larder" not in verified.stdout
    for service in SERVICES:
        workshop.run("systemd-analyze", "security", "--offline=yes", "--threshold=20",
                     units / service)


def system_calls(name):
    if not name.startswith("@"):
        return {name}
    lines = subprocess.check_output(["systemd-analyze", "syscall-filter", name], text=True)
    return set().union(*map(system_calls, re.findall(r"^ +([@\w-]+)$", lines, re.M)))


def test_the_units_allow_every_system_call_that_a_round_trip_makes(make_stack, bucket, tmp_path):
    stack = make_stack(worker=False, **bucket.settings())
    client, id, body = stack.client(), new_id(), os.urandom(MIB)
    strace = ["strace", "--follow-forks", "--output-append-mode", "--output", tmp_path / "trace"]

    wait_for(lambda: len(stack.pool_pids()) == 2)
    pids = stack.pool_pids()
    with subprocess.Popen(strace + [f"--attach={pid}" for pid in pids], stderr=subprocess.PIPE,
                          text=True) as tracer:
        try:
            assert all("attached" in tracer.stderr.readline() for _ in pids)
            assert client.put_cas(id, body).status == 204
            assert client.put_module(id, "App.zip", body).status == 204
            assert client.put_entry("0~key", [id]).status == 204
            subprocess.run(strace + [BUILD / "larder-worker", "--config", os.devnull, "--once"],
                           env=stack.env(), check=True)
            stack.evict_all()
            assert client.get_cas(id).is_hit(body)
        finally:
            tracer.terminate()
    made = set(re.findall(r"^\d+ +(\w+)\(", (tmp_path / "trace").read_text(), re.M))
    assert {"accept4", "connect", "fsetxattr"} <= made
    assert "openat2" not in made, "RestrictSUIDSGID= refuses it"

    for service in SERVICES:
        allowed = set()
        unit = (BUILD / "host" / service).read_text()
        for negation, name in re.findall(r"^SystemCallFilter=(~?)(\S+)$", unit, re.M):
            allowed = allowed - system_calls(name) if negation else allowed | system_calls(name)

        # SQLite calls it only as root, which the tests may be and the services never are.
        assert made - allowed <= {"fchown"}


def test_the_pool_takes_its_socket_from_systemd_and_stops_by_its_parent(node):
    pool = node.start_pool()
    assert b"Status: 200" in node.get("/up")
    children = children_of(pool.pid)
    pool.send_signal(signal.SIGTERM)
    assert pool.wait(60) == 0
    assert children and not any(os.path.exists(f"/proc/{child}") for child in children)


def test_cron_runs_each_job_once_and_says_nothing(node):
    node.start_pool()
    assert node.cron() == ({0}, "")
    runs = re.findall(rb'^larder_job_runs_total\{\w+="[\w-]+"\} (\d+)$', node.get("/metrics"), re.M)
    usage = node.workshop.run(node.prefix / "bin/larder-worker", "--help").stdout
    assert runs == [b"1"] * len(re.findall(r"^  [a-z-]+  ", usage, re.M)) != []

    stray = node.stray_file()
    assert node.cron() == ({0}, "")
    assert not stray.exists()


def test_cron_takes_the_settings_that_the_pool_was_started_with(node):
    (node.dir / "my.conf").write_text(f"DATA_DIR={node.env.pop('DATA_DIR')}\n")
    node.start_pool("--config", "my.conf")
    del node.env["STORAGE_DIR"]

    # Its store is another, so this daemon is no reason to leave the jobs undone.
    other = node.start("env", f"DATA_DIR={node.dir}/data2", f"STORAGE_DIR={node.dir}/storage2",
                       node.prefix / "bin/larder-worker")
    assert any("started" in line for line in other.stderr)
    assert node.cron() == ({0}, "")
    runs = re.findall(rb'^larder_job_runs_total\{.*\} (\d+)$', node.get("/metrics"), re.M)
    assert set(runs) == {b"1"}


def test_cron_reports_a_failure(node):
    node.start_pool()
    statuses, mail = node.cron(MAX_ARTIFACT_SIZE="plenty")
    assert statuses == {1} and "MAX_ARTIFACT_SIZE must be" in mail


def test_cron_leaves_a_stopped_cache_alone(node):
    assert node.cron() == ({0}, "")
    assert not (node.dir / "data").exists()


def test_cron_leaves_the_jobs_to_a_running_daemon(node):
    node.start_pool()
    daemon = node.start(node.prefix / "bin/larder-worker")
    assert any("started" in line for line in daemon.stderr)

    # With this setting, any job that cron did start would fail.
    assert node.cron(MAX_ARTIFACT_SIZE="plenty") == ({0}, "")


def test_cron_does_not_queue_behind_a_run_that_is_still_going(node):
    node.start_pool()
    node.cron()
    with contextlib.ExitStack() as running:
        for lock in node.dir.glob("cron-*.lock"):
            fcntl.flock(running.enter_context(open(lock)), fcntl.LOCK_EX)
        assert node.cron(MAX_ARTIFACT_SIZE="plenty") == ({0}, "")
