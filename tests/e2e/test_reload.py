"""New settings without a restart, and a pool that is stopped and continued."""
import contextlib
import errno
import os
import re
import shutil
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import BUILD, KIB, MIB, wait_for
from harness.blobs import Blob
from harness.client import read_reply
from harness.fronts import FRONTS
from harness.processes import has_ended
from harness.stack import clean_env


@pytest.fixture
def configured(make_stack, tmp_path):
    """Like make_stack, with a file of settings."""
    def make(text="", **options):
        (tmp_path / "larder.conf").write_text(text)
        return make_stack(config=tmp_path / "larder.conf", **options)
    return make


def reload(stack, text=None):
    """Returns the processes from before, once there are new ones."""
    old, starts = stack.pool_pids(), stack.log().count("storage in")
    if text is not None:
        stack.config.write_text(text)
    stack.process.send_signal(signal.SIGUSR2)
    wait_for(lambda: stack.log().count("storage in") > starts
             and set(stack.pool_pids()) - set(old), "the reload")
    return old


def wait_for_end(pids):
    wait_for(lambda: all(map(has_ended, pids)), "the old processes to end")


@contextlib.contextmanager
def half_sent_upload(stack, client=None):
    """It is finished on the way out, and must be stored."""
    blob, body = Blob(client or stack.client()), os.urandom(2 * MIB)
    with blob.begin(len(body)) as sock:
        sock.sendall(body[:MIB])
        wait_for(stack.temp_files, "the upload")
        yield blob
        sock.sendall(body[MIB:])
        assert read_reply(sock).status == 204
    assert blob.get().is_hit(body)


def test_the_pool_and_the_worker_take_new_settings_and_keep_their_ids(configured):
    stack = configured("MAX_ARTIFACT_SIZE=1K\n")
    blob, pids = Blob(stack.client()), [stack.pid("pool"), stack.pid("worker")]
    wait_for(lambda: stack.log().count("started, version") == 2, "the worker")
    assert blob.put(bytes(2 * KIB)).is_error(413)

    wait_for_end(reload(stack, "MAX_ARTIFACT_SIZE=1M\nFCGI_PROCESSES=3\n"))
    assert blob.put(bytes(2 * KIB)).status == 204
    wait_for(lambda: len(stack.pool_pids()) == 3, "three processes")
    wait_for(lambda: stack.log().count(f"[{pids[1]}] info: started") == 2, "the worker's reload")
    assert [stack.pid("pool"), stack.pid("worker")] == pids
    assert [open(f"/proc/{pid}/comm").read() for pid in pids] == [
        "larder-fcgi\n", "larder-worker\n"]
    assert "error" not in stack.log() and "replacing" not in stack.log()


def test_bad_settings_keep_the_old_pool_and_worker(configured):
    stack = configured()
    wait_for(lambda: stack.log().count("started, version") == 2, "the worker")
    pids = stack.pool_pids()
    for refusals, (text, complaint) in enumerate([
        ("MAX_ARTIFACT_SIZE=plenty", "larder.conf:1: MAX_ARTIFACT_SIZE must be"),
        ("GUARDIAN_SECRET_KEY_FILE=/nowhere", "cannot read /nowhere"),
        (None, "larder.conf: No such file"),
    ], 1):
        stack.config.write_text(text) if text else stack.config.unlink()
        stack.process.send_signal(signal.SIGUSR2)
        wait_for(lambda: stack.log().count("not reloading") == 2 * refusals, "both refusals")
        assert stack.log().count(complaint) == 2
    assert stack.pool_pids() == pids and not has_ended(stack.pid("worker"))
    assert Blob(stack.client()).holding(b"kept").get().is_hit(b"kept")
    wait_for_end(reload(stack, ""))


@pytest.mark.parametrize("program, name, value", [
    ("larder-fcgi", "CACHE_TOKEN_PUBLIC_KEY", "-----BEGIN X-----"),
    ("larder-fcgi", "STORAGE_DIR", "/dev/null/storage"),
    ("larder-worker", "DATA_DIR", "/dev/null"),
    ("larder-worker", "S3_CONCURRENCY", "0"),
])
def test_check_names_what_would_stop_a_start_and_makes_nothing(tmp_path, program, name, value):
    def check(**settings):
        env = clean_env(**{"DATA_DIR": tmp_path / "a/b", "STORAGE_DIR": "c/d", **settings})
        return subprocess.run([BUILD / program, "--config", os.devnull, "--check"], env=env,
                              cwd=tmp_path, capture_output=True, text=True)

    good, bad = check(), check(**{name: value})
    assert (good.returncode, good.stdout + good.stderr) == (0, "")
    assert bad.returncode == 1 and name in bad.stderr
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("front", FRONTS)
def test_no_request_is_dropped(configured, front):
    stack, done = configured(front=front, worker=False), threading.Event()

    def load():
        client, count = stack.client(), 0
        with contextlib.closing(client.connect()) as connection:
            while not done.wait(0.005):
                blob, body = Blob(client), os.urandom(40 * KIB)
                assert client.over(connection, "POST", blob.target, body).status == 204
                assert client.over(connection, "GET", blob.target).is_hit(body)
                count += 1
        return count

    with ThreadPoolExecutor(6) as threads:
        clients = [threads.submit(load) for _ in range(6)]
        try:
            for _ in range(4):
                stored = len(stack.files())
                wait_for(lambda: len(stack.files()) > stored + 6 or clients[0].done(), "uploads")
                wait_for_end(reload(stack))
        finally:
            done.set()
        assert sum(each.result() for each in clients) > 24


@pytest.mark.uninstrumented
def test_nginx_closes_its_kept_connections_before_the_old_pool_does(configured, faults):
    """Otherwise an upload could be sent on one that is closing."""
    stack = configured("FCGI_PROCESSES=1\n", worker=False, **faults.settings)
    Blob(stack.client()).holding(b"kept")
    trace, (pid,) = stack.dir / "trace", stack.pool_pids()
    with subprocess.Popen(["strace", "-f", "-e", "trace=recvfrom", "-o", trace, "-p", str(pid)],
                          stderr=subprocess.PIPE, text=True) as tracer:
        try:
            assert "attached" in tracer.stderr.readline()
            os.kill(pid, signal.SIGUSR2)
            tracer.wait(60)
        finally:
            tracer.terminate()
    assert re.search(r"\) += (0|-1 ECONNRESET)", trace.read_text())


def test_a_slow_upload_outlasts_reloads_and_holds_up_nothing(configured):
    stack = configured(worker=False, SHUTDOWN_TIMEOUT="0s")
    with half_sent_upload(stack):
        first = reload(stack)
        wait_for(lambda: len(stack.pool_pids()) == 3, "the idle one of the old processes to end")
        wait_for_end(set(reload(stack)) - set(first))
        assert Blob(stack.client()).holding(b"new").get().is_hit(b"new")
        time.sleep(0.5)  # beyond SHUTDOWN_TIMEOUT
    wait_for_end(first)


def test_a_stop_reaches_the_processes_from_before_a_reload(configured):
    stack = configured(worker=False, SHUTDOWN_TIMEOUT="0s", UPLOAD_IDLE_TIMEOUT="5m")
    with Blob(stack.client()).begin(2 * MIB) as sock:
        sock.sendall(bytes(MIB))
        wait_for(stack.temp_files, "the upload")
        old = reload(stack)
        reload(stack)
        parent = stack.pid("pool")
        os.kill(parent, signal.SIGTERM)
        wait_for_end([parent, *old])


@pytest.mark.parametrize("change", ["bucket", "program"])
def test_pools_that_cannot_share_the_store_do_not_overlap(configured, bucket, tmp_path, change):
    build = tmp_path / "bin"
    build.mkdir()
    for program in "larder-fcgi", "larder-worker", "larderctl", "larder-stack":
        shutil.copy(BUILD / program, build)
    stack = configured(worker=False, build=build)
    settings = bucket.settings() if change == "bucket" else {}
    stack.config.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
    if change == "program":
        (build / "larder-fcgi").unlink()
        shutil.copy(BUILD / "larder-fcgi", build)

    with ThreadPoolExecutor() as threads:
        with half_sent_upload(stack):
            old = stack.pool_pids()
            stack.process.send_signal(signal.SIGUSR2)
            wait_for(lambda: len(stack.pool_pids()) == 1 and stack.pool_pids()[0] in old,
                     "the idle one of the old processes to end")
            waiting = threads.submit(Blob(stack.client()).put, b"new")
            assert "new requests wait" in stack.log() and stack.log().count("storage in") == 1
        assert waiting.result().status == 204
    wait_for(lambda: stack.log().count("storage in") == 2, "the new pool")
    if change == "bucket":
        stack.once("upload", **settings)
        assert len(bucket.keys()) == 2

        pids = stack.pool_pids()
        stack.config.write_text("")
        stack.process.send_signal(signal.SIGUSR2)
        wait_for(lambda: re.search("not reloading.*settings name none", stack.log()), "a refusal")
        assert set(pids) <= set(stack.pool_pids()) and stack.is_up()


def test_check_refuses_a_disk_that_is_another_nodes(stack, tmp_path):
    done = stack.run("larder-fcgi", "--check", check=False, DATA_DIR=tmp_path)
    assert done.returncode == 1 and "another DATA_DIR" in done.stderr
    stack.run("larder-fcgi", "--check", STORAGE_DIR=tmp_path / "an empty disk")
    assert Blob(stack.client()).holding(b"kept").get().is_hit(b"kept")


@contextlib.contextmanager
def stopped(stack):
    os.killpg(stack.pid("pool"), signal.SIGSTOP)
    try:
        yield
    finally:
        os.killpg(stack.pid("pool"), signal.SIGCONT)


def test_a_stop_of_the_pool_is_not_counted_against_an_upload(make_stack):
    stack = make_stack(worker=False, UPLOAD_IDLE_TIMEOUT="5s")
    with half_sent_upload(stack):
        wait_for(lambda: stack.temp_files()[0].stat().st_size >= MIB // 2, "the first half")
        with stopped(stack):
            time.sleep(5)
        time.sleep(0.3)  # for a look at the time-outs


def test_a_stop_of_the_pool_is_not_counted_against_the_auth_server(make_stack, tuist):
    stack = make_stack(worker=False, SERVER_URL=tuist.url)
    tuist.projects["secret"], tuist.answer = ["acme/app"], tuist.hold
    with ThreadPoolExecutor() as threads:
        upload = threads.submit(Blob(stack.client("acme/app", "secret")).put, b"new")
        wait_for(lambda: tuist.calls, "the query")
        with stopped(stack):
            tuist.released.set()
            time.sleep(3.5)  # beyond the query's time-out
        assert upload.result().status == 204


def test_an_empty_folder_that_cannot_be_written_fails_the_check(make_stack, faults, tmp_path):
    stack, empty = make_stack(worker=False, **faults.settings), tmp_path / "empty"
    empty.mkdir()
    stack.run("larder-fcgi", "--check", STORAGE_DIR=empty)
    with faults.on("access", empty, errno.EROFS):
        done = stack.run("larder-fcgi", "--check", check=False, STORAGE_DIR=empty)
    assert done.returncode == 1 and "cannot be read or written" in done.stderr
