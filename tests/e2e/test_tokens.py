"""Local tokens, and larderctl token."""
import base64
import re

import pytest

from harness import sha256
from harness.blobs import Blob


def rights(stack, token, project):
    """The statuses of a read, which is a miss if it is allowed, and of a write."""
    blob = Blob(stack.client(project, token))
    return blob.get().status, blob.put(b"x").status


def test_a_token_reaches_just_its_scope(stack):
    projects = ("scope/app", "scope/app2", "scope2/app")
    full, read, none = (404, 204), (404, 403), (403, 403)
    for args, expected in [
        ([], [full, full, full]),
        (["--read-only"], [read, read, read]),
        (["--account", "Scope"], [full, full, none]),
        (["--project=Scope/App"], [full, none, none]),
        (["--project", "scope/app", "--read-only"], [read, none, none]),
    ]:
        token = stack.add_token(*args)
        assert [rights(stack, token, project) for project in projects] == expected, args


@pytest.mark.parametrize("by", ["id", "name", "secret"])
def test_a_revoked_token_stops_at_once(stack, by):
    name = f"revoked by {by}"
    token = stack.add_token(name)
    blob = Blob(stack.client(token=token)).holding(b"body")
    word = {"id": sha256(token.encode())[:12], "name": name, "secret": token}[by]
    stack.ctl("token", "revoke", word)
    assert all(blob.get().is_error(401) for _ in range(8))
    assert "no such token" in stack.ctl("token", "revoke", word, check=False).stderr


def test_a_name_that_two_tokens_have_revokes_neither(stack):
    tokens = [stack.add_token("twin") for _ in range(2)]
    assert stack.ctl("token", "revoke", "twin", check=False).returncode == 1
    assert [rights(stack, token, "twin/app") for token in tokens] == [(404, 204)] * 2


def test_a_secret_is_neither_listed_nor_kept(make_stack):
    stack = make_stack()
    token = stack.add_token("the CI", "--account", "acme", "--read-only")
    assert rights(stack, token, "acme/app") == (404, 403)
    listing = stack.ctl("token", "list").stdout
    assert re.search(
        rf"^{sha256(token.encode())[:12]} +read +acme/\* +\d+-\d\d-\d\d +the CI$", listing, re.M)
    kept = b"".join(path.read_bytes() for path in stack.data.rglob("*") if path.is_file())
    assert token not in listing and token.encode() not in kept


@pytest.mark.parametrize("args", [
    "", "remove", "revoke", "list more", "add one two", "add --project acme", "add --project a/b/c",
    "add --account a/b", "add --account a --project a/b", "add --readonly", "add --project=",
    "add --account=", "add --project a/b --project c/d",
])
def test_a_mistaken_command_makes_no_token(stack, args):
    before = set((stack.data / "tokens").iterdir())
    done = stack.ctl("token", *args.split(), check=False)
    assert (done.returncode, done.stdout) == (2, "")
    assert set((stack.data / "tokens").iterdir()) == before


def test_a_token_may_be_the_password_of_basic(any_stack):
    blob = Blob(any_stack.client()).holding(b"body")
    blob.client.token = None
    challenge = blob.get()
    assert challenge.is_error(401) and challenge.headers["WWW-Authenticate"].startswith("Basic ")
    credential = base64.b64encode(f"anyone:{any_stack.token}".encode()).decode()
    assert blob.get({"Authorization": f"Basic {credential}"}).is_hit(b"body")


def test_a_local_token_is_never_sent_to_the_server(make_stack, tuist):
    stack = make_stack(SERVER_URL=tuist.url)
    token = stack.add_token("--project", "acme/app")
    assert rights(stack, token, "acme/other") == (403, 403)
    stack.ctl("token", "revoke", token)
    assert rights(stack, token, "acme/app") == (401, 401)
    assert tuist.calls == []
