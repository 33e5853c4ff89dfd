"""What larderctl status warns of: services, jobs, outdated settings and slips in them."""
import contextlib
import json
import os
import signal
import socket
import struct
import subprocess
import tempfile
import time

import pytest

from harness import BUILD, wait_for
from harness.stack import clean_env


class Node:
    """A store with a settings file, and no front server."""

    def __init__(self, dir, cleanup):
        self.dir, self.cleanup, self.config = dir, cleanup, dir / "larder.conf"
        self.env = clean_env(STORAGE_DIR=dir / "storage", DATA_DIR=dir / "data")
        self.config.write_text("STORAGE_MAX_SIZE=1G\n")
        for folder in "storage", "data":
            (dir / folder).mkdir()

    def run(self, program, *args, **settings):
        return subprocess.run([BUILD / program, "--config", self.config, *args], text=True,
                              env={**self.env, **settings}, capture_output=True, check=True)

    def start(self, program):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            process = self.cleanup.enter_context(subprocess.Popen(
                [BUILD / program, "--config", self.config.name], env=self.env, cwd=self.dir,
                stdin=listener, start_new_session=True))
        self.cleanup.callback(process.terminate)
        wait_for(lambda: self.status()["services"][program]["running"], program)
        return process

    def status(self, **settings):
        return json.loads(self.run("larderctl", "status", "--json", **settings).stdout)

    def warnings(self, about="", **settings):
        return [text for text in self.status(**settings)["warnings"] if about in text]

    def set_last_run(self, job, seconds_ago):
        """In struct job_metrics: a name, four counters, and then this time."""
        path, = (self.dir / "data/run").glob("metrics.*")
        at = path.read_bytes().index(job.encode().ljust(16, b"\0") + struct.pack("q", 1))
        with open(path, "r+b") as file:
            file.seek(at + 16 + 4 * 8)
            file.write(struct.pack("2q", *[int((time.time() - seconds_ago) * 1000)] * 2))


@pytest.fixture
def node(tmp_path):
    with contextlib.ExitStack() as cleanup:
        yield Node(tmp_path, cleanup)


def test_status_says_which_services_are_not_running(node):
    assert len(node.warnings("is not running")) == 2
    assert "WARNING: The pool is not running" in node.run("larderctl", "status").stdout
    pool, worker = node.start("larder-fcgi"), node.start("larder-worker")
    assert node.warnings("is not running") == []

    os.killpg(worker.pid, signal.SIGKILL)
    worker.wait()
    assert [text[:10] for text in node.warnings("is not running")] == ["The worker"]
    os.killpg(pool.pid, signal.SIGKILL)
    wait_for(lambda: node.warnings("The pool is not running"), "its children to end")


def test_cron_stands_in_for_the_worker_while_it_keeps_running_jobs(node):
    node.run("larder-worker", "--once", "evict")
    assert node.warnings("The worker") == []
    os.utime(node.dir / "data/run/cron.note", (0, time.time() - 240))
    assert node.warnings("The worker is not running, and cron is not running its jobs")


def test_a_job_is_overdue_by_its_own_interval(node):
    node.run("larder-worker", "--once", "hydrate", "kv-evict", "maintain", "upload")
    for job in "kv-evict", "maintain", "upload":
        node.set_last_run(job, 600)
    assert node.warnings("overdue", S3_UPLOAD_INTERVAL="10m") == [
        "The job kv-evict is overdue: it last ran 10 min ago."]
    assert [name for name, job in node.status()["jobs"].items() if job["overdue"]] == [
        "upload", "kv-evict"]
    assert node.run("larderctl", "status").stdout.count("OVERDUE") == 2

    node.start("larder-fcgi")
    os.utime(node.dir / "data/run/larder-fcgi.note", (0, time.time() - 600))
    assert node.warnings("never") == ["The job evict is overdue: it has never run."]


def test_status_names_the_settings_that_a_service_has_not_read(node):
    secret = node.dir / "secret"
    secret.write_text("first-secret")
    lines = ["STORAGE_MAX_SIZE=1G", "LOG_LEVEL=info", f"GUARDIAN_SECRET_KEY_FILE={secret}"]
    node.config.write_text("\n".join(lines))
    node.start("larder-fcgi")
    node.config.write_text("\n".join(["# only a comment, and the order", *reversed(lines)]))
    assert node.warnings("differ") == []

    secret.write_text("second-secret")
    node.config.write_text("\n".join(["STORAGE_MAX_SIZE=2G", "FCGI_THREADS=9", lines[2]]))
    node.start("larder-worker")
    warning, = node.warnings("differ")
    assert warning.startswith(
        f"larder-fcgi runs with settings that differ from {node.config}: "
        "STORAGE_MAX_SIZE, FCGI_THREADS, LOG_LEVEL, GUARDIAN_SECRET_KEY.")
    assert not any(b"-secret" in path.read_bytes() for path in node.dir.glob("data/run/*.note"))


def test_slips_in_values_are_warned_of_everywhere(node):
    slips = dict(KEY_VALUE_RETENTION="30", S3_RENEW_AFTER="365", ORPHAN_SCAN_INTERVAL="6",
                 AUTH_SUCCESS_TTL="600000", MAX_ARTIFACT_SIZE="500",
                 DISK_HIGH_WATERMARK_PERCENT="0.85", DISK_TARGET_PERCENT="0.7")
    node.config.write_text("".join(f"{name}={value}\n" for name, value in slips.items()))
    logged = subprocess.run([BUILD / "larder-fcgi", "--config", node.config], env=node.env,
                            stdin=subprocess.DEVNULL, capture_output=True, text=True).stderr
    for text in logged, node.run("larderctl", "status").stdout:
        assert [name for name, value in slips.items() if f"{name}={value} " not in text] == []
        assert "write 85 for 85%" in text
    assert "=" not in node.run("larder-worker", "--once", "hydrate").stderr.replace("job=", "")

    meant = dict(KEY_VALUE_RETENTION="30s", S3_RENEW_AFTER="86400", ORPHAN_SCAN_INTERVAL="600",
                 AUTH_SUCCESS_TTL="3600", MAX_ARTIFACT_SIZE="500B", ORPHAN_SAFETY_WINDOW="0",
                 DISK_HIGH_WATERMARK_PERCENT="0.85%", DISK_TARGET_PERCENT="0")
    assert [name for name in meant if node.warnings(f"{name}=", **meant)] == []


def test_slips_in_folders_are_warned_of(node):
    def logged(**folders):
        return subprocess.run([BUILD / "larder-fcgi", "--config", os.devnull], text=True,
                              env=clean_env(**folders), stdin=subprocess.DEVNULL,
                              capture_output=True).stderr

    assert "STORAGE_DIR=~/cache is taken as it stands" in logged(STORAGE_DIR="~/cache")
    assert "DATA_DIR=$HOME/data is taken as it stands" in logged(DATA_DIR="$HOME/data")
    assert "DATA_DIR=data depends on the folder" in logged(DATA_DIR="data")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as memory:
        assert "a reboot loses every token" in logged(DATA_DIR=memory)
        assert "warning" not in logged(STORAGE_DIR=memory)


def test_a_name_that_is_like_no_setting_gets_no_suggestion(node):
    node.config.write_text("NOT_A_SETTING=1\nSTORAGE_DIRECTORY=/srv\n")
    assert ("NOT_A_SETTING (line 1), STORAGE_DIRECTORY (line 2; did you mean STORAGE_DIR?)"
            in node.run("larderctl", "status").stderr)
