"""larderctl check, status, fsck and clean."""
import contextlib
import email.utils
import json
import os
import pty
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from harness import BUILD, KIB, MIB, free_ports, new_id, wait_for
from harness.store import room_taken


def mend_for(done, fault):
    """The advice under the line that names a fault."""
    lines = done.stdout.splitlines()
    (at,) = [i for i, line in enumerate(lines) if fault in line and not line.startswith("ok")]
    assert "->" in lines[at + 1]
    return lines[at + 1]


def flip_a_bit(path):
    """As a failing disk would: neither size nor time changes."""
    before = path.stat()
    with open(path, "r+b") as file:
        first = file.read(1)
        file.seek(0)
        file.write(bytes([first[0] ^ 1]))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_check_passes_and_leaves_nothing(make_stack, bucket, tuist):
    stack = make_stack(SERVER_URL=tuist.url, **bucket.settings())
    report = stack.ctl("check").stdout
    for step in "write", "presigned read", "list", "delete":
        assert f"ok      S3 bucket {bucket.name}: {step}\n" in report
    assert "refuses an unknown token" in report and "clock" in report
    assert report.endswith(f"0 failed, {report.count('(tmpfs)')} warnings\n")
    assert bucket.keys() == stack.files() == []


def test_check_says_how_to_mend_s3(stack, bucket, proxy):
    def check(**changes):
        done = stack.ctl("check", check=False, **{**bucket.settings(proxy.port), **changes})
        assert done.returncode == 1 and "testsecret" not in done.stdout + done.stderr
        return done

    assert "S3_SECRET_ACCESS_KEY" in mend_for(check(S3_SECRET_ACCESS_KEY="wrong"), "write")
    assert "create the bucket" in mend_for(check(S3_BUCKET="absent"), "NoSuchBucket")
    assert "S3_ENDPOINT" in mend_for(check(S3_ENDPOINT=f"http://127.0.0.1:{free_ports()}"), "write")

    proxy.rule = lambda it: it.method == "DELETE" and it.refuse(403, "AccessDenied")
    assert "s3:DeleteObject" in mend_for(check(), "delete")
    proxy.rule = lambda it: it.refuse(301, "Redirect", ("x-amz-bucket-region", "eu-west-1"))
    assert "S3_REGION=eu-west-1" in mend_for(check(), "write")
    late = email.utils.formatdate(time.time() + 3600, usegmt=True)
    proxy.rule = lambda it: it.refuse(403, "RequestTimeTooSkewed", ("Date", late))
    assert "NTP" in mend_for(check(), "min apart")


def test_check_says_how_to_mend_the_auth_server(stack, tuist):
    def check(**settings):
        done = stack.ctl("check", check=False, **{"SERVER_URL": tuist.url, **settings})
        assert done.returncode == 1
        return done

    assert "SERVER_URL" in mend_for(check(SERVER_URL=f"http://127.0.0.1:{free_ports()}"), "auth")
    assert "OAUTH_CLIENT_ID" in mend_for(
        check(OAUTH_CLIENT_ID="id", OAUTH_CLIENT_SECRET="wrong"), "introspection")
    private = "-----BEGIN PRIVATE KEY-----"
    assert "-pubout" in mend_for(check(CACHE_TOKEN_PUBLIC_KEY=private), "CACHE_TOKEN_PUBLIC_KEY")
    tuist.answer = lambda call: (404, {})
    assert "SERVER_AUTH_PATH" in mend_for(check(), "answers 404")


def test_check_says_how_to_mend_files(make_stack, tmp_path):
    stack = make_stack()
    stack.stop()
    done = stack.ctl("check", check=False, STORAGE_DIR=tmp_path / "absent")
    assert "install -d" in mend_for(done, "STORAGE_DIR:") and not (tmp_path / "absent").exists()

    (tmp_path / "conf").write_text("GUARDIAN_SECRET_KEY=secret\n")
    (tmp_path / "conf").chmod(0o644)
    stack.sql("PRAGMA user_version = 99", database="key_value")
    (stack.data / "metadata.db-wal").unlink(missing_ok=True)
    (stack.data / "metadata.db").write_bytes(b"rubbish" * 1000)
    done = subprocess.run([BUILD / "larderctl", "check", "--config", tmp_path / "conf"],
                          env=stack.env(), capture_output=True, text=True)
    assert done.returncode == 1 and "chmod o-r" in mend_for(done, "holds secrets")
    assert "fsck --repair" in mend_for(done, "metadata.db")
    assert "upgrade" in mend_for(done, "key_value.db")
    assert (stack.data / "metadata.db").read_bytes().startswith(b"rubbish")


def test_check_warns_of_a_slip(stack):
    assert "add a unit" in mend_for(stack.ctl("check", KEY_VALUE_RETENTION=30), "is in seconds")


def test_status(make_stack, bucket):
    stack = make_stack(worker=False, STORAGE_MAX_SIZE="10M", **bucket.settings())
    large, small = stack.client('acme/"large"'), stack.client("acme/small")
    large.put_cas("A", bytes(MIB))
    small.put_cas("B", bytes(4 * KIB))
    assert [small.get_cas(id).status for id in "BBBC"] == [200, 200, 200, 404]
    stack.once("evict")

    status = json.loads(stack.ctl("status", "--json").stdout)
    assert status["disk"]["used_bytes"] == room_taken(stack) and status["problems"] == []
    assert status["disk"]["artifact_bytes"] == MIB + 4 * KIB
    assert status["disk"]["high_watermark_bytes"] == 8.5 * MIB
    assert status["last_day"]["hit_rate"] == status["protocols"]["cas"]["hit_rate"] == 0.75
    assert status["protocols"]["gradle"]["hit_rate"] is None
    assert [each["name"] for each in status["largest_projects"]] == ['acme/"large"', "acme/small"]
    assert status["queue"]["upload"]["depth"] == 2
    assert status["jobs"]["evict"]["runs"] == 1 and status["jobs"]["upload"]["last_run"] == 0

    text = stack.ctl("status").stdout
    for part in "1.0 MiB of 10.0 MiB used (10%)", "75.0%", "acme/small", "2 queued", "has not run":
        assert part in text


def test_commands_make_no_store_of_their_own(stack, tmp_path):
    for command in ["status"], ["fsck"], ["clean", "a/b"]:
        done = stack.ctl(*command, check=False, DATA_DIR=tmp_path / "absent")
        assert done.returncode == 1 and "there is no store" in done.stderr
    assert list(tmp_path.iterdir()) == []
    assert stack.ctl("clean", "../x", check=False).returncode == 2


def test_fsck_finds_and_repairs_each_fault(make_stack, bucket):
    stack = make_stack(worker=False, **bucket.settings())
    client = stack.client()
    ids = {fault: new_id() for fault in ("sound", "rotten", "gone", "stray", "row", "queue")}
    path = {fault: stack.cas_path(client.project, id) for fault, id in ids.items()}
    for fault in ids.keys() - {"stray"}:
        assert client.put_cas(ids[fault], fault.encode() * MIB).status == 204
    assert "5 artifacts checked, 0 faults" in stack.ctl("fsck").stdout

    flip_a_bit(path["rotten"])
    path["gone"].unlink()
    path["stray"].parent.mkdir(parents=True, exist_ok=True)
    path["stray"].write_bytes(b"stray")
    stack.sql("UPDATE cache_artifacts SET sha256 = zeroblob(32) WHERE key LIKE ?", "%" + ids["row"])
    stack.sql("DELETE FROM transfers WHERE key LIKE ?", "%" + ids["queue"])

    for _ in range(2):
        done = stack.ctl("fsck", check=False)
        assert done.returncode == 1 and "5 faults found, 0 repaired" in done.stdout
        assert [fault for fault, id in ids.items() if id not in done.stdout] == ["sound"]
    assert "5 faults found, 5 repaired" in stack.ctl("fsck", "--repair").stdout
    assert "4 artifacts checked, 0 faults" in stack.ctl("fsck").stdout
    assert client.get_cas(ids["rotten"]).status == 404
    stack.once("upload")
    assert len(bucket.keys()) == 4


def test_fsck_rebuilds_a_corrupt_database(make_stack):
    stack = make_stack(worker=False)
    client = stack.client()
    client.put_cas("kept", b"body")
    stack.stop()
    stack.sql("PRAGMA wal_checkpoint(TRUNCATE)")
    ((page,),) = stack.sql("SELECT rootpage FROM sqlite_master WHERE name = 'cache_artifacts'")
    with open(stack.data / "metadata.db", "r+b") as file:
        file.seek((page - 1) * 4096)
        file.write(b"\xff" * 4096)
    assert "not complete" in stack.ctl("fsck", check=False).stdout
    assert "set aside" in stack.ctl("fsck", "--repair").stdout
    assert stack.sql("SELECT count(*) FROM cache_artifacts") == [(1,)]


def test_clean_stays_until_all_is_gone(make_stack, bucket):
    stack = make_stack(worker=False, **bucket.settings())
    cleaned, kept = stack.client("acme/app"), stack.client("acme/app2")
    for client in cleaned, kept:
        client.put_cas("ABCD", b"body")
        client.put_entry("key", ["value"])
    stack.once("upload")
    assert stack.ctl("clean", "Acme/App").stdout == "acme/app is empty\n"
    assert cleaned.get_cas("ABCD").status == cleaned.get_entry("key").status == 404
    assert kept.get_cas("ABCD").status == kept.get_entry("key").status == 200
    assert bucket.keys() == ["acme/app2/cas/AB/CD/ABCD"] and stack.temp_files() == []


def test_clean_says_when_a_project_held_nothing(make_stack, bucket):
    stack = make_stack(**bucket.settings())
    wait_for(lambda: stack.metric("job_runs_total", task="clean"), "the worker's first run")
    done = stack.ctl("clean", "acme/typo", check=False)
    assert (done.returncode, done.stdout) == (1, "")
    assert "nothing was stored for acme/typo" in done.stderr

    stack.client("acme/entries").put_entry("key", ["value"])
    bucket.put("acme/remote/cas/AB/CD/ABCD", b"body")
    for project in "acme/entries", "acme/remote":
        assert stack.ctl("clean", project).stdout == f"{project} is empty\n"
    assert "nothing was stored" in stack.ctl("clean", "acme/remote").stderr


@pytest.mark.parametrize("command, shown", [(["fsck"], "reading"), (["clean", "a/b"], "removing")])
def test_progress_shows_only_on_a_terminal(make_stack, command, shown):
    stack = make_stack(worker=False)
    stack.client("a/b").put_cas("ABCD", b"body")
    assert shown not in stack.ctl(*command).stderr
    ours, theirs = pty.openpty()
    with contextlib.closing(os.fdopen(ours, "rb", 0)) as terminal:
        subprocess.run([BUILD / "larderctl", "--config", os.devnull, *command], env=stack.env(),
                       stdout=subprocess.DEVNULL, stderr=theirs, check=True)
        assert shown.encode() in terminal.read(4096)
    os.close(theirs)


@pytest.mark.uninstrumented
def test_every_file_belongs_to_the_owner_of_the_data(stack):
    """Where the tests run as root, that is another user."""
    owner = os.geteuid() or 65534
    with tempfile.TemporaryDirectory() as top:
        folders = {name: Path(top, name) for name in ("DATA_DIR", "STORAGE_DIR")}
        for folder in top, *folders.values():
            os.makedirs(folder, 0o700, exist_ok=True)
            os.chown(folder, owner, -1)
        for command in ["token", "add"], ["check"], ["status"], ["fsck"]:
            stack.ctl(*command, **folders)
        assert "nothing was stored" in stack.ctl("clean", "a/b", check=False, **folders).stderr
        stack.once(**folders)
        made = list(Path(top).rglob("*"))
        assert len(made) > 10 and {path.stat().st_uid for path in made} == {owner}
