"""The programs: their arguments, their start, and their end."""
import os
import re
import signal
import subprocess

import pytest

from harness import BUILD, MIB, TOP, wait_for
from harness.blobs import Blob
from harness.client import read_reply
from harness.processes import replace_pool_processes
from harness.stack import clean_env

PROGRAMS = ("larder-fcgi", "larder-worker", "larderctl", "larder-stack")


def run(program, *args, **settings):
    return subprocess.run([BUILD / program, *args], env=clean_env(**settings), text=True,
                          stdin=subprocess.DEVNULL, capture_output=True, timeout=60)


@pytest.mark.parametrize("program", PROGRAMS)
def test_help_version_and_a_wrong_argument(program):
    version = re.search(r"AC_INIT\(\[Larder\], \[(.*?)\]", (TOP / "configure.ac").read_text())[1]
    assert run(program, "--version").stdout == f"{program} {version}\n"
    helped = run(program, "--help")
    assert helped.returncode == 0
    assert helped.stdout.startswith(f"usage: {program} ") and "--config FILE" in helped.stdout
    for wrong in ("--nonsense", "--config"):
        refused = run(program, wrong)
        assert (refused.returncode, refused.stdout) == (2, "") and wrong in refused.stderr


def test_the_app_run_by_hand_says_how_to_start_it():
    done = run("larder-fcgi", "--config", os.devnull)
    assert done.returncode == 2 and "spawn-fcgi" in done.stderr


@pytest.mark.parametrize("command", ["larder-fcgi", "larder-worker --once", "larderctl token list"])
def test_a_bad_setting_stops_start_up_with_its_place(tmp_path, command):
    config, folders = tmp_path / "conf", dict(STORAGE_DIR=tmp_path / "s", DATA_DIR=tmp_path / "d")
    done = run(*command.split(), "--config", config, **folders)
    assert done.returncode == 1 and f"cannot read {config}: No such file" in done.stderr

    config.write_text("# limits\nMAX_ARTIFACT_SIZE=big\n")
    done = run(*command.split(), "--config", config, **folders)
    assert done.returncode == 1
    assert f"{config}:2: MAX_ARTIFACT_SIZE must be a size such as 500M" in done.stderr


def test_a_process_that_dies_is_replaced(make_stack):
    stack = make_stack(FCGI_PROCESSES=3)
    blob, parent = Blob(stack.client()).holding(b"body"), stack.pid("pool")
    wait_for(lambda: len(stack.pool_pids()) == 3, "the whole pool")
    replace_pool_processes(stack)
    assert blob.get().is_hit(b"body")
    assert stack.pid("pool") == parent
    assert stack.log().count("died of signal 9; replacing it") == 3
    assert stack.metric("errors_total", kind="process_died") == 3


def stall_upload_and_stop_pool(stack):
    blob = Blob(stack.client())
    sock = blob.begin(MIB)
    sock.sendall(bytes(MIB - 1))
    wait_for(stack.temp_files, "the upload to begin")
    os.kill(stack.pid("pool"), signal.SIGTERM)
    return blob, sock


def test_sigterm_lets_a_request_in_flight_finish(make_stack):
    stack = make_stack()
    wait_for(lambda: len(stack.pool_pids()) == 2, "the whole pool")
    blob, sock = stall_upload_and_stop_pool(stack)
    wait_for(lambda: len(stack.pool_pids()) == 1, "the idle process to end")

    with sock:
        sock.sendall(b"\0")
        assert read_reply(sock).status == 204
    wait_for(lambda: "info: stopped" in stack.log() and stack.is_up(), "a new pool")
    assert blob.get().is_hit(bytes(MIB))


def test_sigterm_waits_no_longer_than_it_is_told_to(make_stack):
    stack = make_stack(SHUTDOWN_TIMEOUT="200ms")
    blob, sock = stall_upload_and_stop_pool(stack)
    with sock:
        assert read_reply(sock).is_error(502)
    wait_for(stack.is_up, "a new pool")
    assert "after SHUTDOWN_TIMEOUT" in stack.log()
    assert blob.get().is_error(404)
