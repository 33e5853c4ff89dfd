"""larder-stack, as a newcomer meets it."""
import contextlib
import os
import re
import shutil
import signal
import socket
import ssl
import subprocess
import tempfile
from pathlib import Path

import pytest
from cryptography import x509

from harness import BUILD, MIB, TOP, free_ports, wait_for
from harness.blobs import Blob
from harness.client import Client, read_reply
from harness.fronts import FRONTS, is_listening
from harness.stack import clean_env
from harness.store import LARGE

NOBODY = 65534


def run_stack(*args, **options):
    return subprocess.run([BUILD / "larder-stack", *map(str, args)], capture_output=True, text=True,
                          **{"env": clean_env(), "timeout": 60, **options})


def processes_of(stack):
    """Each part leads a session of its own."""
    leaders = [str(stack.pid(part)) for part in ("front", "pool", "worker")]
    return lambda: [line for line in subprocess.run(
        ["ps", "-o", "stat=,pid=,comm=", "--sid", ",".join(leaders)],
        capture_output=True, text=True).stdout.splitlines() if not line.startswith("Z")]


def test_the_lines_that_it_prints_store_and_fetch(make_stack, tmp_path):
    stack = make_stack(tmp_path / "a folder with blanks")
    script = "\n".join(re.findall(r"^  (curl .*)$", stack.banner, re.M))
    assert subprocess.check_output(["bash", "-ec", script], env=stack.env()) == b"hello"


@pytest.mark.parametrize("args, complaint", [
    (["--port", "http"], "--port takes a number"),
    (["--port=65536"], "--port takes a number"),
    (["--tls-port", "0"], "--tls-port takes a number"),
    (["--dir"], "--dir needs a value"),
    (["--front", "iis"], "--front takes nginx"),
    (["--front", "../deploy/nginx"], "--front takes nginx"),
    (["start"], "unexpected argument start"),
])
def test_a_bad_argument_is_named_and_nothing_is_made(tmp_path, args, complaint):
    done = run_stack(*args, cwd=tmp_path)
    assert done.returncode == 2 and complaint in done.stderr
    assert os.listdir(tmp_path) == []


def test_help_and_version():
    assert run_stack("--help", check=True).stdout.startswith("usage: larder-stack")
    assert re.fullmatch(r"larder-stack \d\S+\n", run_stack("--version", check=True).stdout)


def test_a_port_that_is_in_use_is_named(tmp_path):
    port = free_ports(3)
    with socket.create_server(("127.0.0.1", port + 2)):
        for args in (["--port", port + 2], ["--port", port, "--tls-port", port + 2]):
            done = run_stack("--dir", tmp_path, *args)
            assert done.returncode == 1 and f"port {port + 2} is in use" in done.stderr
    done = run_stack("--dir", tmp_path, "--port", port, "--tls-port", port)
    assert done.returncode == 2 and "give --tls-port another" in done.stderr


def test_a_second_stack_leaves_the_first_alone(stack):
    done = run_stack("--dir", stack.dir, "--port", free_ports(2))
    assert done.returncode == 1 and "another larder-stack is running" in done.stderr
    assert stack.is_up()


@pytest.mark.parametrize("name, value", [
    ("MAX_ARTIFACT_SIZE", "lots"),
    ("CACHE_TOKEN_PUBLIC_KEY", "-----BEGIN X-----"),  # only the pool finds this out
])
def test_a_bad_setting_stops_it_with_the_reason(tmp_path, name, value):
    done = run_stack("--dir", tmp_path, "--port", free_ports(2), env=clean_env(**{name: value}),
                     timeout=45)
    assert done.returncode != 0 and name in done.stderr
    assert "ready" not in done.stdout


def test_a_setting_may_name_a_file_by_a_relative_path(make_stack, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("secret").write_text("a secret\n")
    assert make_stack(GUARDIAN_SECRET_KEY_FILE="secret").is_up()


@pytest.fixture
def interruptible():
    """A test run in the background has SIGINT ignored, which a shell could not undo."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("front", FRONTS)
def test_an_upload_in_flight_is_finished_before_it_stops(make_stack, front):
    stack = make_stack(front=front)
    with Blob(stack.client()).begin(2 * MIB) as sock:
        sock.sendall(bytes(MIB))
        wait_for(stack.temp_files, "the upload")
        stack.process.terminate()
        wait_for(lambda: not is_listening(stack.port), "the port to close")
        sock.sendall(bytes(MIB))
        assert read_reply(sock).status == 204
    assert stack.process.wait(90) == 0


def test_a_second_ctrl_c_does_not_wait_for_it(interruptible, make_stack):
    stack = make_stack()
    with Blob(stack.client()).begin(2 * MIB) as sock:
        sock.sendall(bytes(MIB))
        wait_for(stack.temp_files, "the upload")
        stack.process.send_signal(signal.SIGINT)
        wait_for(lambda: not is_listening(stack.port), "the port to close")
        stack.process.send_signal(signal.SIGINT)
        assert stack.process.wait(45) == 0
    assert stack.files() == []


@pytest.mark.uninstrumented
@pytest.mark.parametrize("front, sig", [
    *((front, signal.SIGTERM) for front in FRONTS),
    ("nginx", signal.SIGINT), *((front, signal.SIGKILL) for front in FRONTS)])
def test_a_signal_leaves_no_process(interruptible, make_stack, front, sig):
    stack = make_stack(front=front)
    processes = processes_of(stack)
    wait_for(lambda: stack.metric("job_runs_total"), "the worker to have started")
    assert len(processes()) >= 4
    stack.process.send_signal(sig)
    assert stack.process.wait(90) == (-sig if sig == signal.SIGKILL else 0)
    wait_for(lambda: not processes(), "the last process")
    assert not is_listening(stack.port)


@pytest.mark.parametrize("front", FRONTS)
def test_a_killed_part_is_replaced(make_stack, front):
    stack = make_stack(front=front)
    blob = Blob(stack.client()).holding(b"kept")
    for part in ("front", "pool", "worker"):
        stack.kill(part)
        assert f"the {part} ended; starting it again" in stack.log()
        assert blob.get().is_hit(b"kept")


@pytest.mark.parametrize("front", FRONTS)
def test_it_is_quiet_and_stays_on_loopback_in_any_folder(make_stack, tmp_path, front):
    stack = make_stack(tmp_path / "it's \"$odd\" & #1 {é}" / ("long " * 40), front=front, tls=True)
    body = os.urandom(LARGE)
    blob = Blob(stack.client()).holding(body)
    assert blob.get().is_hit(body)
    assert Blob(blob.client).get().is_error(404)

    # Every TCP and UDP socket of the front server: no admin port, and no address but loopback.
    held = {os.path.basename(os.path.realpath(fd))
            for fd in Path(f"/proc/{stack.pid('front')}/fd").iterdir()}
    rows = [row.split() for table in Path("/proc/net").glob("[tu][cd]p*")
            for row in table.read_text().splitlines()[1:]]
    ports = {stack.port, stack.tls_port, stack.grpc_port or stack.port}
    assert {row[1] for row in rows if f"socket:[{row[9]}]" in held} == {
        f"0100007F:{port:04X}" for port in ports}

    stack.stop()
    complaints = re.findall(".*(?:warn|error|alert|crit|emerg).*", stack.log())
    needs_a_plain_path = front != "nginx"
    assert ["large hits are slow" in line for line in complaints] == [True] * needs_a_plain_path
    assert len(stack.log().splitlines()) <= 12 + len(complaints)
    access = (stack.dir / "log/access.log").read_text()
    assert blob.id in access and stack.token not in access + stack.log()


def shown_certificate(stack, trusted, name="localhost"):
    context = ssl.create_default_context(cadata=trusted)
    with socket.create_connection(("127.0.0.1", stack.tls_port)) as plain, context.wrap_socket(
            plain, server_hostname=name) as secure:
        return x509.load_der_x509_certificate(secure.getpeercert(binary_form=True))


def is_authority(certificate):
    return certificate.extensions.get_extension_for_class(x509.BasicConstraints).value.ca


@pytest.mark.parametrize("front", FRONTS)
def test_the_certificate_that_it_shows_is_not_an_authoritys(make_stack, front):
    stack = make_stack(front=front, tls=True, worker=False)
    for name in "localhost", "127.0.0.1":
        shown = shown_certificate(stack, (stack.dir / "tls/cert.pem").read_text(), name)
        assert not is_authority(shown)


def test_a_copy_of_the_releases_certificate_stays_good(make_stack, release):
    stack = make_stack(tls=True, worker=False, build=release.build)
    copy = (stack.dir / "tls/cert.pem").read_text()
    assert is_authority(shown_certificate(stack, copy))
    stack.build = BUILD
    assert not is_authority(shown_certificate(stack.restart(), copy))
    assert (stack.dir / "tls/cert.pem").read_text() == copy


def test_the_users_own_certificate_is_shown_as_it_is(make_stack, tmp_path):
    (tmp_path / "tls").mkdir()
    subprocess.run(
        "openssl req -x509 -newkey ed25519 -nodes -subj /CN=localhost -keyout key.pem -out cert.pem"
        " -addext subjectAltName=DNS:cache.test,DNS:localhost,IP:127.0.0.1".split(),
        cwd=tmp_path / "tls", check=True)
    own = (tmp_path / "tls/cert.pem").read_text()
    shown = shown_certificate(make_stack(tmp_path, tls=True, worker=False), own, "cache.test")
    assert shown == x509.load_pem_x509_certificate(own.encode())


@pytest.mark.parametrize("file", ["cert.pem", "key.pem"])
def test_a_damaged_certificate_or_key_is_named(make_stack, file):
    stack = make_stack(tls=True, worker=False)
    stack.stop()
    (stack.dir / "tls" / file).write_text("damaged")
    done = run_stack("--dir", stack.dir, "--port", stack.port, "--tls-port", stack.tls_port)
    assert done.returncode == 1 and f"tls/{file} is not" in done.stderr


@pytest.fixture
def installed():
    """A copy that anybody can run, wherever the checkout is."""
    with tempfile.TemporaryDirectory() as name:
        top = Path(name)
        shutil.copytree(TOP / "deploy", top / "deploy")
        for program in ("larder-fcgi", "larder-worker", "larderctl", "larder-stack"):
            shutil.copy(BUILD / program, top)
        script = top / "larder-stack"
        script.write_text(re.sub("(?m)^deploy=.*", f"deploy={top}/deploy", script.read_text()))
        subprocess.run(["chmod", "-R", "a+rX", top], check=True)
        yield top


@pytest.mark.uninstrumented
@pytest.mark.parametrize("front", FRONTS)
def test_an_ordinary_user_needs_only_a_folder(installed, front):
    dir, home, port = installed / "dir", installed / "home", free_ports(3)
    user = dict(user=NOBODY, group=NOBODY, extra_groups=[]) if os.geteuid() == 0 else {}
    for folder in dir, home:
        folder.mkdir()
        os.chown(folder, user.get("user", -1), -1)

    command = [installed / "larder-stack", "--dir", dir, "--front", front,
               "--port", str(port), "--tls-port", str(port + 2)]
    env = clean_env(HOME=home, TMPDIR=home, STORAGE_MAX_SIZE="1G", PATH="/usr/bin:/bin")
    with contextlib.ExitStack() as cleanup:
        process = cleanup.enter_context(subprocess.Popen(
            command, cwd=home, env=env, stdout=subprocess.PIPE, text=True, **user))
        cleanup.callback(process.terminate)
        assert "ready\n" in process.stdout
        body = os.urandom(LARGE)
        client = Client(port, (dir / "token").read_text().strip(), "me/demo")
        assert Blob(client).holding(body).get().is_hit(body)
    assert process.returncode == 0
    assert os.listdir(home) == []
    assert (dir / "token").stat().st_mode & 0o077 == 0
