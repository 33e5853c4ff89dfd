"""From a larder-stack that one person tries to one that a team uses."""
import contextlib
import json
import os
import re
import socket
import ssl
import subprocess

import pytest

from harness import BUILD, free_ports
from harness.blobs import Blob
from harness.fronts import FRONTS, is_listening
from harness.stack import Stack, clean_env


def larderctl(*args, cwd="/", **settings):
    return subprocess.run([BUILD / "larderctl", *args], env=clean_env(**settings), cwd=cwd,
                          capture_output=True, text=True, timeout=60)


@pytest.fixture(scope="module")
def team(tmp_path_factory):
    """With one setting from its environment, and one from a file."""
    top = tmp_path_factory.mktemp("my team")
    (top / "larder.conf").write_text("PROJECT_MAX_SIZE=3G\n")
    stack = Stack(top / "larder-data", config=top / "larder.conf", STORAGE_MAX_SIZE="7G").start()
    yield stack
    stack.stop()


def test_the_banners_lines_make_a_token_that_works_and_show_the_stacks_settings(team):
    add, status = (subprocess.check_output(["bash", "-c", line], env=clean_env(), text=True)
                   for line in re.findall(r"^  (.*larderctl --dir .*)$", team.banner, re.M))
    assert Blob(team.client("me/demo", add.strip())).put(b"new").status == 204
    assert "7.0 GiB" in status
    assert "3.0 GiB" in larderctl("--dir", team.dir, "quota", "me/demo").stdout
    assert f"{team.url}/status" in team.banner and "--listen 0.0.0.0" in team.banner


def test_the_callers_settings_come_first_but_for_the_folders(team, tmp_path):
    done = larderctl("status", "--json", "--dir=larder-data", cwd=team.dir.parent,
                     STORAGE_MAX_SIZE="5G", DATA_DIR=tmp_path / "other")
    assert str(5 << 30) in json.dumps(json.loads(done.stdout))
    assert not (tmp_path / "other").exists()


def test_without_dir_no_second_store_is_made_in_silence(team, tmp_path):
    (tmp_path / "larder.conf").write_text(f"DATA_DIR={tmp_path}/data\n")
    done = larderctl("--config", tmp_path / "larder.conf", "token", "list", cwd=team.dir.parent)
    assert done.returncode == 0 and "add --dir larder-data" in done.stderr


@pytest.mark.parametrize("folder, complaint", [
    (".", "is not the folder of a larder-stack"), ("missing", "No such file")])
def test_a_folder_that_is_no_stacks_is_named_and_left_alone(tmp_path, folder, complaint):
    done = larderctl("--dir", tmp_path / folder, "token", "add")
    assert done.returncode == 1 and complaint in done.stderr
    assert os.listdir(tmp_path) == []


def test_the_process_that_has_a_dead_pools_id_gives_no_settings(tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run/stack.lock").touch()
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE,
                          env=clean_env(MAX_ARTIFACT_SIZE="plenty")) as other:
        (tmp_path / "run/pool.pid").write_text(f"{other.pid}\n")
        assert larderctl("--dir", tmp_path, "token", "list").returncode == 0


@pytest.mark.parametrize("address", ["localhost", "0.0.0.0:8080", "127.0.0.256", "::1;", "[::1"])
def test_listen_takes_only_an_address(tmp_path, address):
    done = subprocess.run([BUILD / "larder-stack", "--listen", address], cwd=tmp_path, text=True,
                          capture_output=True, timeout=60)
    assert done.returncode == 2 and "--listen takes an IP address" in done.stderr
    assert os.listdir(tmp_path) == []


@pytest.mark.uninstrumented
@pytest.mark.parametrize("front", FRONTS)
def test_it_listens_where_it_is_told_with_a_certificate_for_that(tmp_path, front):
    address, port = "127.0.0.2", free_ports(3)
    command = [BUILD / "larder-stack", "--dir", tmp_path, "--front", front, "--no-worker",
               "--listen", address, "--port", str(port), "--tls-port", str(port + 2),
               "--no-access-log"]
    with contextlib.ExitStack() as cleanup:
        stack = cleanup.enter_context(subprocess.Popen(
            command, env=clean_env(STORAGE_MAX_SIZE="1G"), stdout=subprocess.PIPE, text=True))
        cleanup.callback(stack.terminate)
        banner = "".join(iter(lambda: stack.stdout.readline() or "ready\n", "ready\n"))
        assert f"Larder is at http://{address}:{port}\n" in banner
        assert not any(map(is_listening, range(port, port + 3)))

        context = ssl.create_default_context(cafile=tmp_path / "tls/cert.pem")
        with context.wrap_socket(socket.create_connection((address, port + 2), 60),
                                 server_hostname=address) as secure:
            secure.sendall(b"GET /up HTTP/1.1\r\nHost: %s\r\n\r\n" % address.encode())
            assert secure.recv(12) == b"HTTP/1.1 200"
    assert (tmp_path / "log/access.log").read_text() == ""
