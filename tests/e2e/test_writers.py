"""The log names who wrote, removed or cleaned."""
import re

import pytest

from harness import jwts, sha256, wait_for
from harness.jwts import claims, hs512
from harness.reapi import Reapi, pb
from harness.stack import Stack
from harness.tuist import TuistServer

APP = "acme/app"
FILE = f"/cache/{APP}/files/name"


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    tuist = TuistServer()
    stack = Stack(tmp_path_factory.mktemp("writers"), worker=False, SERVER_URL=tuist.url,
                  OAUTH_CLIENT_ID="node", OAUTH_CLIENT_SECRET="secret", LOG_LEVEL="debug",
                  **jwts.SETTINGS).start()
    stack.tuist = tuist
    yield stack
    tuist.stop()
    stack.stop()


def writer_of(stack, reply):
    tag = re.escape(reply.headers["X-Request-Id"])
    [line] = wait_for(lambda: re.findall(rf" request={tag} .* status=.*", stack.log()), "the line")
    return line.partition(" writer=")[2]


def assert_writes_as(stack, token, writer):
    """All but the first request go by the remembered answer."""
    client = stack.client(APP, token)
    changes = [client.request("PUT", FILE, b"x"), client.request("PUT", FILE, b"y"),
               client.request("DELETE", FILE), client.api("DELETE", "clean")]
    assert [reply.status for reply in changes] == [201, 201, 204, 204]
    assert [writer_of(stack, reply) for reply in changes] == [writer] * 4
    assert writer_of(stack, client.request("GET", FILE)) == ""


def test_a_local_token_writes_under_its_name_or_else_its_id(stack):
    assert_writes_as(stack, stack.add_token("Zoë's laptop"), "token:Zo%C3%AB's%20laptop")
    assert_writes_as(stack, stack.add_token("ë" * 63), "token:" + ("%C3%AB" * 31)[:183])
    nameless = stack.ctl("token", "add").stdout.strip()
    assert_writes_as(stack, nameless, f"token:{sha256(nameless.encode())[:12]}")


def test_a_jwt_writes_as_who_it_says_it_is(stack):
    assert_writes_as(stack, hs512(claims(write=[APP], sub="7\nx")), "tuist:7%0Ax")
    assert_writes_as(
        stack, hs512(claims(write=[APP], sub="7", preferred_username="ada")), "tuist:ada")


def test_the_tuist_server_says_who_writes_or_else_a_hash_does(stack):
    def introspect(call):
        if call.path == "/oauth2/introspect":
            return 200, {"active": b"of-ada" in call.body, "username": "ada",
                         "cache_grants": {"project": {"write": [APP]}}}

    signed_elsewhere = hs512({"sub": "42"}, "another secret, which only the Tuist server has" * 2)
    stack.tuist.answer = introspect
    stack.tuist.projects = {"opaque": [APP], signed_elsewhere: [APP]}
    assert_writes_as(stack, "of-ada", "tuist:ada")
    assert_writes_as(stack, signed_elsewhere, "tuist:42")
    assert_writes_as(stack, "opaque", f"tuist:{sha256(b'opaque')[:12]}")


def test_a_refused_write_has_no_writer(stack):
    reply = stack.client(APP, stack.add_token("--read-only")).put_cas("id", b"x")
    assert reply.status == 403 and writer_of(stack, reply) == ""


def test_a_grpc_write_names_its_writer(stack):
    api = Reapi(stack.grpc_port, stack.add_token("bazel"), APP)
    with api.channel:
        api.write(pb.Digest(hash=sha256(b"x"), size_bytes=1), b"x")
    wait_for(lambda: re.search(r"ByteStream/Write .* writer=token:bazel$", stack.log(), re.M), "it")
