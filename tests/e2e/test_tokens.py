"""Local tokens, and larderctl token."""
import base64
import re
import time
from datetime import datetime

import pytest

from harness import new_project, sha256, wait_for
from harness.blobs import Blob
from harness.tools import Workspace


def rights(stack, token, project):
    """The statuses of a read, which is a miss if it is allowed, and of a write."""
    blob = Blob(stack.client(project, token))
    return blob.get().status, blob.put(b"x").status


def listed(stack, token):
    """A token's row, by the names of the columns."""
    head, *rows = (re.split("  +", row) for row in stack.ctl("token", "list").stdout.splitlines())
    [row] = [row for row in rows if row[0] == sha256(token.encode())[:12]]
    return dict(zip(head, row, strict=True))


def seconds_of(text):
    return datetime.fromisoformat(text.replace("Z", "+00:00")).timestamp()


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


def test_a_name_that_is_taken_gets_a_warning(stack):
    first, second = (stack.ctl("token", "add", "taken") for _ in range(2))
    assert first.stderr == "" and sha256(first.stdout.strip().encode())[:12] in second.stderr
    assert "is taken" in second.stderr and second.stdout.count("\n") == 1
    assert [stack.ctl("token", "add").stderr for _ in range(2)] == ["", ""]


def test_a_token_ends_when_it_expires_even_if_it_is_remembered(stack):
    began = time.time()
    month, second = (stack.add_token(life, "--expires", life) for life in ("30d", "1s"))
    expiry = time.time() + 1
    assert began - 60 < seconds_of(listed(stack, month)["EXPIRES"]) - 30 * 86400 < expiry
    assert rights(stack, second, new_project()) == (404, 204) or time.time() > began + 0.9
    blob = Blob(stack.client(token=second))
    blob.get()
    wait_for(lambda: time.time() > expiry + 0.05)
    assert blob.get().is_error(401) and blob.client.request("GET", "/status").status == 401
    assert rights(stack, month, new_project()) == (404, 204)
    assert listed(stack, second)["EXPIRES"] == "expired"
    stack.ctl("token", "revoke", month)
    assert rights(stack, month, new_project()) == (401, 401)


def test_the_list_shows_the_last_use(stack):
    token = stack.add_token("used")
    row = listed(stack, token)
    assert (row["LAST USED"], row["EXPIRES"]) == ("never", "never")
    use = stack.data / "token-uses" / sha256(token.encode())
    for _ in range(2):
        began = time.time()
        rights(stack, token, new_project())
        assert began - 60 < seconds_of(listed(stack, token)["LAST USED"]) <= time.time()
        use.unlink()
        assert listed(stack, token)["LAST USED"] == "unknown"


def test_a_no_delete_token_writes_and_overwrites_but_removes_nothing(stack):
    client = stack.client(token=stack.add_token("keeper", "--no-delete"))
    assert [client.tool("PUT", "files/a", body).status for body in (b"1", b"2")] == [201, 201]
    assert client.tool("DELETE", "files/a").is_error(403) and client.clean().is_error(403)
    dropped = client.tool("DELETE", "files/a", headers={"User-Agent": "ccache/4.7.5"})
    assert dropped.status == 204 and "may not delete" in dropped.headers["X-Larder-Discarded"]
    assert client.tool("GET", "files/a").is_hit(b"2")
    assert listed(stack, client.token)["ACCESS"] == "no-delete"


def test_a_monitor_token_sees_metrics_and_status_from_afar_and_no_project(stack):
    client = stack.client(token=stack.add_token("prometheus", "--monitor"))
    for path in "/metrics", "/status":
        assert client.request("GET", path, headers={"Forwarded": "for=unknown"}).status == 200
    assert rights(stack, client.token, client.project) == (403, 403)
    row = listed(stack, client.token)
    assert (row["ACCESS"], row["PROJECTS"]) == ("monitor", "none")


def test_a_secret_is_neither_listed_nor_kept(make_stack):
    stack = make_stack()
    token = stack.add_token("the CI", "--account", "acme", "--read-only")
    assert rights(stack, token, "acme/app") == (404, 403)
    listing = stack.ctl("token", "list").stdout
    assert re.search(
        rf"^{sha256(token.encode())[:12]} +read +acme/\* +\d+-\d\d-\d\d +the CI ", listing, re.M)
    kept = b"".join(path.read_bytes() for path in stack.data.rglob("*") if path.is_file())
    assert token not in listing and token.encode() not in kept


@pytest.mark.parametrize("args", [
    "", "remove", "revoke", "list more", "add one two", "add --project acme", "add --project a/b/c",
    "add --account a/b", "add --account a --project a/b", "add --readonly", "add --project=",
    "add --account=", "add --project a/b --project c/d", "add --expires 30", "add --expires 0d",
    "add --expires=", "add --expires 6M", "add --expires 9999d", "add --expires -1d",
    "add --monitor --read-only", "add --monitor --no-delete", "add --monitor --account acme",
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


@pytest.mark.parametrize("layout", ["ccache", "bazel|layout=bazel"])
def test_ccache_goes_on_caching_when_it_may_not_delete(stack, tmp_path, layout):
    """A new header hides another, which its manifest does not notice; and the result is gone."""
    def compile():
        return work.run(f"""
            export CCACHE_REMOTE_STORAGE="$LARDER/{layout}|bearer-token=$LARDER_TOKEN"
            export CCACHE_SLOPPINESS=include_file_mtime,include_file_ctime
            rm -rf ~/.cache a.o; ccache gcc -Inear -Ifar -c a.c; ccache --print-stats; nm a.o""",
                        token)

    def sent(method):
        return re.findall(rf"{method} (/cache/{work.project}/\S+) status=", stack.log())

    work = Workspace(tmp_path / "work", stack, new_project(),
                     {"a.c": "#include <a.h>\n", "far/a.h": "int far;\n", "near/b.h": ""})
    token = stack.add_token("--no-delete")
    compile()
    result, _manifest = wait_for(lambda: len(sent("PUT")) == 2 and sent("PUT"))
    assert stack.client().request("DELETE", result).status == 204
    work.write("near/a.h", "int near;\n")
    assert " near\n" in compile()
    wait_for(lambda: len(sent("DELETE")) == 2, "ccache's DELETE")
    assert "remote_storage_hit\t1" in compile()
