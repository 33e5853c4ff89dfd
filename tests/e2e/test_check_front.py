"""larderctl check: through the front server, and as the service's user."""
import os
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from harness import BUILD, free_ports
from harness.fronts import FRONTS, running_nginx
from harness.stack import Stack


@pytest.fixture(scope="module", params=FRONTS)
def secure(request, tmp_path_factory):
    stack = Stack(tmp_path_factory.mktemp("tls"), request.param, worker=False, tls=True).start()
    yield stack
    stack.stop()


def check(stack, url, *options):
    return stack.ctl("check", "--url", url, *options, check=False)


def advice(done, fault):
    lines = done.stdout.splitlines()
    at, = [i for i, line in enumerate(lines) if line.startswith("FAILED")]
    assert done.returncode == 1 and fault in lines[at], done.stdout
    return lines[at + 1]


def assert_nothing_is_left(stack):
    assert "check" not in stack.ctl("token", "list").stdout
    assert [path.name for path in stack.storage.iterdir()] == [".larder"]
    assert stack.temp_files() == []
    assert stack.sql("SELECT count(*) FROM cache_artifacts") == [(0,)]


def test_check_goes_through_each_front_server_with_and_without_tls(secure):
    plain = check(secure, secure.url + "/")
    tls = check(secure, f"https://localhost:{secure.tls_port}",
                "--cacert", secure.dir / "tls/cert.pem")
    for done in plain, tls:
        assert done.returncode == 0 and "warning front" not in done.stdout, done.stdout
        for step in "a small artifact of 1.0 KiB", "a large artifact of 2.0 MiB", "a range":
            assert f"ok      front server: {step}" in done.stdout
    assert "skipped TLS" in plain.stdout
    assert "ok      TLS: the certificate is trusted, and expires in 82" in tls.stdout
    assert ("ok      gRPC" if secure.grpc_port == secure.port else "skipped gRPC") in plain.stdout
    assert ("ok      gRPC" if secure.grpc_port else "skipped gRPC") in tls.stdout

    named = check(secure, secure.url,
                  "--grpc-url", f"grpc://127.0.0.1:{secure.grpc_port or secure.port}")
    assert "ok      gRPC" in named.stdout if secure.grpc_port else "nginx" in advice(named, "gRPC")
    assert "--cacert" in advice(check(secure, f"https://localhost:{secure.tls_port}"), "/up")
    assert_nothing_is_left(secure)


def test_check_without_a_url_says_what_it_did_not_try(stack):
    assert "skipped the pool, the front server, gRPC and TLS" in stack.ctl("check").stdout
    for wrong in ["--url", "localhost:8080"], ["--url"], ["--cacert", os.devnull]:
        assert stack.ctl("check", *wrong, check=False).returncode == 2


def test_check_leaves_nothing_in_the_bucket(make_stack, bucket):
    stack = make_stack(worker=False, **bucket.settings())
    assert check(stack, stack.url).returncode == 0
    stack.once("upload")
    assert bucket.keys() == []
    assert_nothing_is_left(stack)


def test_check_says_how_to_mend_the_way_to_the_pool(make_stack, stack):
    own, port = make_stack(worker=False), free_ports()
    pool = "include /etc/nginx/fastcgi_params; fastcgi_pass unix:/proc/self/cwd/run/fcgi.sock;"
    site = f"""server {{
        listen 127.0.0.1:{port};
        location /other/ {{ return 200 "Welcome"; }}
        location /none/ {{ return 404; }}
        location /socket/ {{ fastcgi_pass unix:/proc/self/cwd/run/absent.sock; }}
        location /limited/ {{ proxy_pass {own.url}/; }}
        location /ranges/ {{
            proxy_pass {own.url}/; client_max_body_size 0; proxy_set_header Range "";
        }}
        location / {{
            {pool} fastcgi_param LARDER_DELIVERY again; client_max_body_size 0;
        }}
    }}"""
    url = f"http://127.0.0.1:{port}"
    assert "start the front server" in advice(check(own, url), "/up")
    with running_nginx(site, port, own.dir):
        assert "Larder's site" in advice(check(own, f"{url}/other"), "is another site")
        assert "Larder's site" in advice(check(own, f"{url}/none"), "404")
        assert "the pool's socket" in advice(check(own, f"{url}/socket"), "502")
        assert "limit" in advice(check(own, f"{url}/limited"), "a large artifact: upload: 413")
        assert "caches" in advice(check(own, f"{url}/ranges"), "range: 200")
        slow = check(own, url)
    assert "large hits are slow" in slow.stdout and f"the files in {own.storage}" in slow.stdout
    assert "Large hits are slow" in own.ctl("status").stdout
    assert check(own, own.url).returncode == 0
    assert "Large hits are slow" not in own.ctl("status").stdout

    assert str(own.data) in advice(check(own, stack.url), "upload: 401")
    assert_nothing_is_left(own)
    own.stop()
    assert "start larder-fcgi" in advice(check(own, own.url), "no pool is running")


def test_a_check_that_is_interrupted_cleans_up(make_stack):
    stack, port = make_stack(worker=False), free_ports()
    site = f"""server {{
        listen 127.0.0.1:{port};
        location / {{
            proxy_pass {stack.url}; client_max_body_size 0; limit_rate 2m; limit_rate_after 1k;
        }}
    }}"""
    command = [BUILD / "larderctl", "--config", os.devnull, "check", "--url",
               f"http://127.0.0.1:{port}"]
    with running_nginx(site, port, stack.dir), subprocess.Popen(
            command, env=stack.env(), stdout=subprocess.PIPE, text=True) as process:
        assert any("a small artifact" in line for line in process.stdout)
        process.send_signal(signal.SIGTERM)
        process.communicate()
    assert_nothing_is_left(stack)


@pytest.mark.uninstrumented
def test_check_fails_for_a_file_that_the_service_cannot_read():
    """Where the tests run as root, the service is another user, and only it is kept out."""
    is_root = os.geteuid() == 0
    with tempfile.TemporaryDirectory() as name:
        top = Path(name)
        top.chmod(0o755)
        for folder in "data", "storage":
            (top / folder).mkdir(0o700)
            os.chown(top / folder, os.geteuid() or 65534, -1)
        config, secret, bundle = top / "conf", top / "secret", top / "bundle"
        config.write_text(f"DATA_DIR={top}/data\nSTORAGE_DIR={top}/storage\n"
                          f"GUARDIAN_SECRET_KEY_FILE={secret}\nAWS_CA_BUNDLE={bundle}\n")
        for path in config, secret, bundle:
            path.write_text(path.read_text() if path.exists() else "text")
            path.chmod(0o644)

        def run():
            return subprocess.run([BUILD / "larderctl", "--config", config, "check"], env={},
                                  capture_output=True, text=True)

        user = (top / "data").owner()
        assert run().returncode == 0 and f"checking as {user}, who owns DATA_DIR" in run().stdout
        for path in [config, secret, bundle] if is_root else [bundle]:
            path.chmod(0o600 if is_root else 0)
            assert f"chmod g+rX {path}" in advice(run(), f"{user} cannot read {path}")
            path.chmod(0o644)
