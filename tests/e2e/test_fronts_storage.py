"""A front server that cannot send Larder's files costs speed and raises a warning, but no hit."""
import contextlib
import json
import os
import re
import shutil
import subprocess

import pytest

from harness import free_ports, new_id, new_project, sha256
from harness.blobs import Blob
from harness.client import Client
from harness.fronts import FRONTS, running
from harness.stack import Stack
from harness.store import LARGE

KEPT = ["Content-Type", "Content-Length", "ETag", "Accept-Ranges", "tuist-checksum-sha256"]
AS_NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
COMMANDS = {
    "nginx": "nginx -e stderr -p /proc/self/cwd/ -c run/nginx.conf",
    "apache": "apache2 -D FOREGROUND -d / -f /proc/self/cwd/run/apache.conf",
    "lighttpd": "lighttpd -D -f /proc/self/cwd/run/lighttpd.conf",
    "caddy": "caddy run --adapter caddyfile --config run/Caddyfile",
}


@pytest.fixture(scope="module", params=FRONTS)
def module_stack(request, tmp_path_factory):
    stack = Stack(tmp_path_factory.mktemp("own"), request.param, worker=False).start()
    yield stack
    stack.stop()


@pytest.fixture
def own_stack(module_stack):
    """Without the warning that an earlier test has raised."""
    (module_stack.data / "run/unsent.note").unlink(missing_ok=True)
    return module_stack


def as_stranger(stack):
    """A command's prefix, with which the storage folder's mode keeps it out."""
    if os.geteuid() == 0:
        return AS_NOBODY
    return ["unshare", "--mount", "--map-current-user", "--keep-caps", "sh", "-c",
            'mount -t tmpfs -o mode=0 none "$0" && exec setpriv --ambient-caps=-all "$@"',
            stack.storage]


@contextlib.contextmanager
def second_front(stack, changes, prefix=None):
    """Another front server for the stack's pool, from its configuration with some changes."""
    dir, port = stack.dir / new_id()[:8], free_ports(2)
    for folder in "log", "run/lighttpd-empty", "run/lighttpd-uploads":
        (dir / folder).mkdir(parents=True)
    os.link(stack.dir / "run/fcgi.sock", dir / "run/fcgi.sock")
    for pattern in "*.conf", "*.pem", "Caddyfile", "error*":
        for path in (stack.dir / "run").glob(pattern):
            text = re.sub(rf"\b({stack.port}|{stack.port + 1})\b",
                          lambda old: str(int(old[1]) - stack.port + port), path.read_text())
            for old, new in changes.items():
                text = text.replace(str(old), str(new))
            (dir / "run" / path.name).write_text(text)
    subprocess.run(["chmod", "-R", "a+rwX", dir], check=True)

    # As in deploy/apache/stack.sh, since it will not serve as root.
    if prefix is None and stack.front == "apache" and os.geteuid() == 0:
        prefix = [*AS_NOBODY, "--inh-caps=+dac_override", "--ambient-caps=+dac_override"]
    with running([*(prefix or []), *COMMANDS[stack.front].split()], port, dir):
        yield Client(port, stack.token, new_project())


def slow_warnings(stack):
    warnings = json.loads(stack.ctl("status", "--json").stdout)["warnings"]
    return [text for text in warnings if text.startswith("Large hits are slow")]


@pytest.mark.parametrize("fault", ["path", "mode"])
def test_a_wrong_path_or_mode_loses_no_hit(own_stack, fault):
    stack, body = own_stack, os.urandom(LARGE)
    logged = stack.log().count("large hits are slow")
    with (second_front(stack, {stack.storage: stack.dir / "log"}) if fault == "path" else
          second_front(stack, {}, as_stranger(stack))) as client:
        right = stack.client(client.project)
        tool = f"/cache/{client.project}"
        blob, id = Blob(client), new_id()
        assert blob.put(body, sha256(body)).status == 204
        assert client.put_module(id, "App.zip", body).status == 204
        targets = [f"{tool}/gradle/{id.lower()}", f"{tool}/bazel/cas/{sha256(body)}",
                   f"{tool}/nx/v1/cache/1234"]
        for target in targets:
            assert client.request("PUT", target, body).status in (200, 201)
        query = "account_handle={}&project_handle={}".format(*client.project.split("/"))
        targets += [blob.target, f"/api/cache/gradle/{id.lower()}?{query}",
                    f"/api/cache/module/{id}?{query}&hash={id}&name=App.zip"]
        expected = {target: right.request("GET", target) for target in targets}
        assert all(reply.is_hit(body) for reply in expected.values())
        assert slow_warnings(stack) == []

        hits = stack.metric("hits_total")
        for target in targets:
            reply = client.request("GET", target)
            assert reply.is_hit(body), target
            assert len(reply.headers.get_all("X-Request-Id")) == 1
            for name in KEPT + ["Cache-Control"] * (stack.front != "lighttpd"):
                assert reply.headers.get_all(name) == expected[target].headers.get_all(name), name
        assert stack.metric("hits_total") == hits + len(targets)
        assert blob.get({"Range": "bytes=5-"}).body == body[5:]
        assert Blob(client).get().is_error(404)

    warning, = slow_warnings(stack)
    assert f"cannot read the files in {stack.storage}" in warning
    assert stack.log().count("large hits are slow") == logged + 1


def test_nginx_sends_nothing_from_an_old_copy_of_the_store(make_stack):
    stack = make_stack(worker=False)
    blob, old, new = Blob(stack.client("acme/app")), os.urandom(LARGE), os.urandom(LARGE)
    blob.holding(old)
    copy = shutil.copytree(stack.storage, stack.dir / "copy")
    assert blob.client.clean().status == 204
    blob.holding(new)
    with second_front(stack, {stack.storage: copy}) as client:
        assert client.request("GET", blob.target).is_hit(new)
    assert f"names another store, {copy}" in slow_warnings(stack)[0]


def test_a_path_that_cannot_be_handed_over_is_warned_of(make_stack, tmp_path):
    stack, body = make_stack(tmp_path / "my cache", front="lighttpd"), os.urandom(LARGE)
    assert Blob(stack.client()).holding(body).get().is_hit(body)
    assert "give STORAGE_DIR a path with only letters" in slow_warnings(stack)[0]


@pytest.mark.parametrize("module_stack", ["apache", "lighttpd"], indirect=True)
def test_what_the_front_server_refuses_is_not_served_by_the_second_try(own_stack):
    if own_stack.front == "apache":
        status, changes = 404, {
            "</Macro>": "<Location /api>\nProxyPass !\n</Location>\n</Macro>"}
    else:
        status, changes = 403, {
            "# An error in the": '$HTTP["url"] =~ "^/api" { url.access-deny = ("") }\n#'}
    blob = Blob(own_stack.client()).holding(b"body")
    with second_front(own_stack, changes) as client:
        assert client.request("GET", blob.target).is_error(status)
        assert client.request("POST", blob.target, b"body").is_error(status)
    assert slow_warnings(own_stack) == []
